"""Every value of `filter.method`, and what it needs of the engine. Nothing else knows a method by its name."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from parenkf.methods.batch import LocalForm
from parenkf.methods.batch_enkf import batch_enkf
from parenkf.methods.denkf import denkf
from parenkf.methods.double_enkf import double_enkf
from parenkf.methods.enkf import enkf
from parenkf.methods.enoi import enoi
from parenkf.methods.ensrf import ensrf
from parenkf.methods.etkf import etkf
from parenkf.methods.qceff import qceff
from parenkf.methods.rhf import rhf


class Method(NamedTuple):
    """A serial method's `equations` give a `Step` for one observation; the others' a `Transform` for all at once."""

    equations: Callable[..., Any]
    options: tuple[str, ...] = ()  # the settings of [filter] that its equations take
    serial: bool = False
    perturbed: bool = False  # each member sees the observations with errors of its own
    local: bool = True  # it takes a taper
    static: bool = False  # only the mean is a state; the deviations stay as they are
    ranked: bool = False  # its step is that of a rank histogram
    probits: bool = False  # and it works on the probits of the state
    compiled: bool = False  # kernels/ has a faster copy of a serial method's equations
    form: LocalForm | None = None  # the same for the others, with the exact R

    def bound(self, settings: Any) -> Callable[..., Any]:
        """The equations, with their options taken from the table [filter]."""
        return functools.partial(self.equations, **{name: getattr(settings, name) for name in self.options})


_ERROR_OPTIONS = ("error_covariance", "truncation")

METHODS = {
    "ensrf": Method(ensrf, serial=True, compiled=True),
    "enkf": Method(enkf, serial=True, perturbed=True, compiled=True),
    "double-enkf": Method(double_enkf, ("groups",), serial=True, perturbed=True),
    "rhf": Method(rhf, serial=True, ranked=True),
    "qceff": Method(qceff, serial=True, ranked=True, probits=True),
    "batch-enkf": Method(batch_enkf, _ERROR_OPTIONS, perturbed=True, form=LocalForm(inverse=1.0)),
    "etkf": Method(etkf, local=False),
    "letkf": Method(etkf, form=LocalForm(inverse_root=1.0)),
    "denkf": Method(denkf, form=LocalForm(identity=0.5, inverse=0.5)),
    "enoi": Method(enoi, ("alpha", *_ERROR_OPTIONS), static=True, form=LocalForm(identity=1.0)),
}
SQUARE_ROOT = "ensrf"  # the default, and the filter for which adaptive inflation is defined
LOCAL_SQUARE_ROOT = "letkf"  # by which the influence of observations is measured


def names_of(test: Callable[[Method], bool]) -> str:
    """The methods that pass a test, for a message."""
    return " or ".join(repr(name) for name, method in METHODS.items() if test(method))
