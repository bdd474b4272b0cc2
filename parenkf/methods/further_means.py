"""The means of further analyses that have the same prior and the same network, but other values.

For a square-root filter the gain K does not depend on the values. So an analysis whose innovations are larger by Δd
has the same deviations, and a mean that is larger by K Δd.
"""

import numpy as np

from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats


def serial_means(prior: Floats, value: float, variance: float, members: int) -> Step:
    """Return the step of the serial square-root filter for the deviations, and for further means beside them.

    `prior` holds H x′ of the `members`, and then -Δd of each further analysis. The state has 0 in those columns at
    first, and K Δd at the end. The `value` is not needed.
    """
    deviations = np.where(np.arange(len(prior)) < members, prior - prior[:members].mean(), 0)
    total = deviations @ deviations / (members - 1) + variance
    reduction = 1 / (1 + np.sqrt(variance / total))
    innovations = -np.concatenate([reduction * deviations[:members], prior[members:]])
    return Step(deviations[None], innovations[None] / (total * (members - 1)))
