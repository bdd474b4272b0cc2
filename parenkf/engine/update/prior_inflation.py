"""The members as H is to see them: with the prior inflation that the update will give them."""

from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.domain import Domain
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
    adaptive: Values | None  # the variance factors

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return some states' values, as `Values.at` does."""
        schema = self.domain.schema
        kind = self.domain.kinds_on(plane, repeats)
        factor = np.where(kind < len(schema.fields), schema.by_variable(self.scheme.inflation.prior, kind, 1.0), 1.0)
        if self.adaptive is not None:
            factor *= np.sqrt(self.adaptive.at(range(1), plane, local_column, repeats)[0])
        x = np.array(self.members.at(range(self.size), plane, local_column, repeats), order="C")
        with self.scheme.transforms.applied(x, kind, strict=False):
            inflate(x, factor)
        return x[states.start : states.stop]
