"""The values of `filter.method`, and what each needs of the engine. Nothing else knows a method by its name."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from parenkf import entry_points
from parenkf.errors import InputError
from parenkf.methods.batch_enkf import ERROR_COVARIANCE, TRUNCATION, batch_enkf
from parenkf.methods.correlated import correlated_step
from parenkf.methods.denkf import denkf
from parenkf.methods.double_enkf import GROUPS, double_enkf
from parenkf.methods.enkf import enkf
from parenkf.methods.enoi import ALPHA, enoi
from parenkf.methods.ensrf import ensrf
from parenkf.methods.etkf import etkf
from parenkf.methods.from_other_packages import equations_of
from parenkf.methods.model_space import ReducedGain, half_gain, square_root_gain
from parenkf.methods.option import Option
from parenkf.methods.qceff import qceff
from parenkf.methods.rhf import rhf


class Method(NamedTuple):
    """A serial method's `equations` give a `Step` for one observation; the others' a `Transform` for all at once."""

    equations: Callable[..., Any]
    options: tuple[Option, ...] = ()  # which its equations take by name
    serial: bool = False
    perturbed: bool = False  # each member sees the observations with errors of its own
    local: bool = True  # it takes a taper
    static: bool = False  # only the mean is a state; the deviations stay as they are
    ranked: bool = False  # its step is that of a rank histogram, and so it has no Kalman gain
    batch_equations: Callable[..., Any] | None = None  # a serial step for a batch with correlated errors
    reduced_gain: ReducedGain | None = None  # for the deviations, with localization in model space

    @property
    def probits(self) -> bool:
        """Whether it works on the probits of the state."""
        return self.equations is qceff

    @property
    def asks_for(self) -> tuple[str, ...]:
        """The names among `place` and `generator` that its equations take."""
        return tuple(name for name in ("place", "generator") if name in inspect.signature(self.equations).parameters)

    @property
    def has_sub_ensembles(self) -> bool:
        """Whether each group of members has a gain of its own."""
        return GROUPS in self.options


METHODS = {
    "ensrf": Method(ensrf, serial=True, batch_equations=correlated_step),
    "enkf": Method(enkf, serial=True, perturbed=True, batch_equations=correlated_step),
    "double-enkf": Method(double_enkf, (GROUPS,), serial=True, perturbed=True),
    "rhf": Method(rhf, serial=True, ranked=True),
    "qceff": Method(qceff, serial=True, ranked=True),
    "batch-enkf": Method(batch_enkf, (ERROR_COVARIANCE, TRUNCATION), perturbed=True),
    "etkf": Method(etkf, local=False),
    "letkf": Method(etkf, reduced_gain=square_root_gain),
    "denkf": Method(denkf, reduced_gain=half_gain),
    "enoi": Method(enoi, (ALPHA, ERROR_COVARIANCE, TRUNCATION), static=True),
}
OPTIONS = {option.name: option for method in METHODS.values() for option in method.options}
SQUARE_ROOT = "ensrf"  # the default, and the filter for which adaptive inflation is defined
LOCAL_PERTURBED = "batch-enkf"  # which gives each member innovations of its own
LOCAL_SQUARE_ROOT = "letkf"  # by which the influence of observations is measured


def method_named(name: str) -> Method:
    """Return a built-in method, or else one of another package."""
    if name in METHODS:
        return METHODS[name]
    others = entry_points.names_in(entry_points.METHODS)
    if name not in others:
        choices = ", ".join(map(repr, [*METHODS, *others]))
        raise InputError(f"setting filter.method: there is no method {name!r}; the choices are {choices}")
    equations, is_serial = equations_of(entry_points.part_named(entry_points.METHODS, name))
    return Method(equations, serial=is_serial)


def names_of(test: Callable[[Method], bool]) -> str:
    """The methods that pass a test, for a message."""
    return " or ".join(repr(name) for name, method in METHODS.items() if test(method))
