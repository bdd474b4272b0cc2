"""The members as H is to see them: with the prior inflation that the update will give them."""

from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.ensemble import Derived
from parenkf.engine.decomposition.remote_values import Values
from parenkf.kernels.arrays.inflation import inflate
from parenkf.numerics.arrays import Floats, Indices
from parenkf.scheme.scheme import Scheme


class Inflated(NamedTuple):
    """The `Values` of the inflated members. A variable with a transform f is f⁻¹ of its inflated f(x)."""

    domain: Domain
    scheme: Scheme
    members: Values
    size: int  # of the ensemble
    adaptive: Derived | None  # the variance factors

    def _inflated(self, values: Floats, kind: Indices, adaptive: Floats | None) -> Floats:
        schema = self.domain.schema
        factor = np.where(kind < len(schema.fields), schema.by_variable(self.scheme.inflation.prior, kind, 1.0), 1.0)
        if adaptive is not None:
            factor *= np.sqrt(adaptive[0])
        x = np.array(values, order="C")
        with self.scheme.transforms.applied(x, kind, strict=False):
            inflate(x, factor)
        return x

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return some states' values, as `Values.at` does."""
        adaptive = self.adaptive.at(range(1), plane, local_column, repeats) if self.adaptive else None
        values = self.members.at(range(self.size), plane, local_column, repeats)
        return self._inflated(values, self.domain.kinds_on(plane, repeats), adaptive)[states.start : states.stop]

    def of_variable(self, name: str) -> Derived:
        """Return states that give all the values of one variable. The members must be held."""
        members = self.members
        assert isinstance(members, Derived)

        def compute(states: range, positions: Indices) -> Floats:
            kind = np.full(len(positions), self.domain.schema.numbers[name])
            adaptive = self.adaptive.compute(range(1), positions) if self.adaptive else None
            values = members.compute(range(self.size), positions)
            return self._inflated(values, kind, adaptive)[states.start : states.stop]

        return Derived(members.ensemble, compute, members.dtype)
