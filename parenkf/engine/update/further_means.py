"""A single pass that gives the means of many analyses with one network. methods/further_means.py has the equations."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from parenkf.engine.observing.priors import Priors
from parenkf.engine.update.compiled import local_form
from parenkf.engine.update.filters import plain_update
from parenkf.engine.update.parameters import parameters_of
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.search.places import Places, Tiles
from parenkf.methods.further_means import serial_means
from parenkf.methods.registry import LOCAL_PERTURBED, SQUARE_ROOT, Method
from parenkf.numerics.arrays import Floats, Indices
from parenkf.scheme.scheme import Scheme, Weights
from parenkf.state.fields import Schema

MOST_AT_ONCE = 256  # analyses in one pass of a serial filter

# From the prior's deviations (members, elements) to K Δd (analyses, elements)
Shifts = Callable[[Floats, Places, Tiles], Floats]


def is_linear_in_the_values(scheme: Scheme, schema: Schema) -> bool:
    """Return whether the values move the posterior's mean by one gain, and leave its deviations alone."""
    solver = scheme.solver
    localization = scheme.localization
    has_one_gain = solver.name == SQUARE_ROOT or local_form(solver) is not None
    is_plain = scheme.weights is Weights.BY_DISTANCE and localization.stride == 1
    return (has_one_gain and is_plain) and not (
        solver.is_random
        or solver.weight != 1
        or solver.recomputes_priors
        or localization.sampling_error_correction
        or scheme.transforms.has_work
        or scheme.observations.k_factor
        or scheme.observations.buddy_sigma
        or (localization.active and parameters_of(schema))
    )


def most_at_once(sweep: Sweep) -> int:
    """Return how many further analyses one pass can take."""
    return MOST_AT_ONCE if sweep.solver.method.serial else sweep.priors.members


def _serial(sweep: Sweep, differences: Floats) -> Shifts:
    members = sweep.priors.members
    rows = sweep.priors.rows
    wider = Priors(sweep.plan, members + len(differences), rows.store.dtype)
    wider.rows.store[rows.index] = np.hstack([rows.store[rows.index], -differences.T[sweep.network.own_table_rows]])
    equations = functools.partial(serial_means, members=members)
    solver = dataclasses.replace(sweep.solver, method=Method(serial_means, serial=True), equations=equations)
    update = plain_update(dataclasses.replace(sweep, priors=wider, solver=solver))

    def shifts(deviations: Floats, places: Places, tiles: Tiles) -> Floats:
        x = np.zeros((wider.members, deviations.shape[1]), deviations.dtype)
        x[:members] = deviations
        update.apply(x, places, tiles, np.zeros(x.shape[1], bool), None)
        return x[members:]

    return shifts


@dataclasses.dataclass
class _OfDifferences(Sweep):
    """A sweep with no innovations, whose perturbations are the `differences` (analyses, rows of the table)."""

    differences: Floats = dataclasses.field(kw_only=True)

    def innovation(self, numbers: Indices) -> Floats:
        return np.zeros(len(numbers))

    def _perturbations(self, numbers: Indices) -> Floats:
        scaled = np.zeros((len(numbers), self.priors.members))
        scale = self.is_active(numbers) / self.error_sd(numbers)
        scaled[:, : len(self.differences)] = self.differences.T[self.network.table_row[numbers]] * scale[:, None]
        return scaled


def _local(sweep: Sweep, differences: Floats) -> Shifts:
    """Return the shifts of a local filter, from two of its updates.

    With perturbed observations, member n moves by K ε_n more than it does without them. Here ε_n is Δd_n.
    """
    fields = {item.name: getattr(sweep, item.name) for item in dataclasses.fields(sweep)}
    fields["solver"] = sweep.solver.with_method(LOCAL_PERTURBED)
    updates = []
    for given in (differences, differences[:0]):
        fields["priors"] = sweep.priors.copy()
        updates.append(plain_update(_OfDifferences(**fields, differences=given)))

    def shifts(deviations: Floats, places: Places, tiles: Tiles) -> Floats:
        moved, unmoved = both = np.array([deviations, deviations])
        for update, x in zip(updates, both, strict=True):
            update.apply(x, places, tiles, np.zeros(x.shape[1], bool), None)
        return (moved - unmoved)[: len(differences)]

    return shifts


def further_means(sweep: Sweep, differences: Floats) -> Shifts:
    """Collective: return how the mean shifts if the observed values are larger by the `differences`.

    Those are (analyses, rows of the table). The sweep's priors are left as they are.
    """
    return (_serial if sweep.solver.method.serial else _local)(sweep, differences)
