"""The equations of which kernels/ has faster copies. Any others are run as they are written in methods/.

A copy is found by the equations themselves, so that it can never stand in for another method's.
"""

from typing import Any

from parenkf.kernels.local.model_space import square_root_gain_by_poles
from parenkf.methods.batch import LocalForm
from parenkf.methods.batch_enkf import batch_enkf
from parenkf.methods.denkf import denkf
from parenkf.methods.enkf import enkf
from parenkf.methods.enoi import enoi
from parenkf.methods.ensrf import ensrf
from parenkf.methods.etkf import etkf
from parenkf.methods.model_space import ReducedGain, square_root_gain
from parenkf.methods.qceff import qceff
from parenkf.methods.registry import Method
from parenkf.methods.rhf import rhf
from parenkf.scheme.solver import Solver

_LOCAL_FORMS: dict[tuple[Any, bool], LocalForm] = {  # by the equations, and whether they are perturbed
    (batch_enkf, True): LocalForm(inverse=1.0),
    (etkf, False): LocalForm(inverse_root=1.0),
    (denkf, False): LocalForm(identity=0.5, inverse=0.5),
    (enoi, False): LocalForm(identity=1.0),
}


def has_kalman_kernel(method: Method) -> bool:
    """Return whether `finish_block` computes this serial method."""
    return (method.equations, method.perturbed) in ((ensrf, False), (enkf, True))


def has_rank_kernel(method: Method) -> bool:
    """Return whether `finish_by_ranks` computes this serial method."""
    return method.equations in (rhf, qceff) and not method.perturbed


def local_form(solver: Solver) -> LocalForm | None:
    """The form in which `update_locations` computes this local method, if it does. That needs the exact R."""
    method = solver.method
    return _LOCAL_FORMS.get((method.equations, method.perturbed)) if solver.has_exact_errors else None


def reduced_gain_of(method: Method) -> ReducedGain:
    """The method's for localization in model space, or the faster copy of it."""
    assert method.reduced_gain
    return square_root_gain_by_poles if method.reduced_gain is square_root_gain else method.reduced_gain
