"""The members' values of [parameters]: their first ones, their way into the state and back, and parameters.csv."""

import zlib
from collections.abc import Sequence

import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.remote_values import SomeStates, ValueRequest
from parenkf.errors import InputError, listing, warn
from parenkf.numerics.arrays import Floats
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.readers.parameter_values import read_parameter_table
from parenkf.scheme.transforms import scales_of_parameters
from parenkf.state.fields import Field
from parenkf.state.slabs import Assignment, Slab, cut
from parenkf.storage.sources import FileSource


def _drawn(config: Config, members: int) -> Floats:
    """A Latin hypercube: each parameter has the same evenly spaced quantiles, in an order of its own."""
    from scipy.special import ndtri

    z = ndtri((np.arange(members) + 0.5) / members)
    z /= z.std(ddof=1) if members > 1 else 1
    seeds = (zlib.crc32(name.encode()) for name in config.parameters)  # so a new parameter leaves the others' draws
    orders = [generator_for(Purpose.PARAMETERS, config.filter.seed, digest=seed).permutation(z) for seed in seeds]
    return scales_of_parameters(config).from_normal(np.transpose(orders))


def first_values(config: Config, members: int) -> Floats:
    """(members, parameters): the last ones in `ensemble.parameter_values`, and for the rest draws of the prior."""
    values = _drawn(config, members)
    path = config.ensemble.parameter_values
    stored = read_parameter_table(path, "ensemble.parameter_values", config.parameters) if path else {}
    if path and (lacking := [name for name in config.parameters if name not in stored]):
        warn(f"ensemble.parameter_values: {path} lacks {listing(lacking)}, which the members draw from the prior")
    for name, by_step in stored.items():
        if name not in config.parameters:
            raise InputError(f"ensemble.parameter_values: {path} has {name!r}, which [parameters] lacks")
        if by_step.shape[1] != members:
            raise InputError(f"ensemble.parameter_values: {path} has {by_step.shape[1]} members, not {members}")
        prior, last = config.parameters[name], by_step[-1]
        is_beyond = prior.low is not None and (last.min() < prior.low or last.max() > prior.high)
        if is_beyond or (prior.median and last.min() <= 0):
            raise InputError(f"ensemble.parameter_values: {path} has values of {name} that its prior does not allow")
        values[:, list(config.parameters).index(name)] = last
    return values


class WithParameters:
    """The `Source` of some files, whose states also have these `values` (states, parameters)."""

    def __init__(self, files: FileSource, values: Floats, config: Config) -> None:
        self._scales = scales_of_parameters(config)
        self.schema = files.schema
        self.most_states = files.most_states
        self._files = files
        self._values = values

    def __len__(self) -> int:
        return len(self._files)

    def label(self, member: int) -> str:
        return self._files.label(member)

    def slabs(self, field: Field, values: int, columns: slice | None = None) -> list[Slab]:
        return cut(field, values, None, columns) if field.is_parameter else self._files.slabs(field, values, columns)

    def begin(self, schedule: Sequence[Assignment]) -> None:
        self._files.begin(schedule)

    def read(self, assignment: Assignment, out: Floats) -> None:
        own = assignment.get(self._files.world.rank)
        if own and own.slab.field.is_parameter:
            number = self.schema.parameters.index(own.slab.field)
            out[:, 0] = self._scales.take(np.array([number])).within_bounds(
                self._values[own.states, number, None].astype(out.dtype)
            )
            assignment = {}
        self._files.read(assignment, out)

    def close(self) -> None:
        self._files.close()


def present_values(ensemble: Ensemble) -> Floats:
    """Collective: (members, parameters), as the ensemble now holds them."""
    fields = ensemble.domain.schema.parameters
    if not fields:
        return np.empty((ensemble.members, 0))
    request = ValueRequest(ensemble.domain, fields[0], np.zeros(1, int), len(fields))
    return request.fetch(SomeStates(Stored(ensemble, ensemble.values), range(ensemble.members)))[0].T.astype(float)
