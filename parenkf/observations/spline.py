"""A smooth profile through layer means (Evensen 2003, appendix C)."""

import numpy as np

from parenkf.numerics.arrays import Floats, Mask

_VANISHED = 0.01  # m
_THINNEST = 1e-9  # of the whole depth; empty layers are given this, and moved beneath the floor


def has_vanished(thickness: Floats, axis: int = -1) -> Mask:
    """Return whether each layer is as good as empty. Models keep a millimetre or less there, with some stale value."""
    return ~(thickness > np.minimum(_VANISHED, 1e-3 * np.nansum(thickness, axis, keepdims=True)))


def layered_value(thickness: Floats, means: Floats, depth: Floats) -> Floats:
    """The value at `depth` (...) of profiles (..., layers) whose layers run downwards; NaN beyond them.

    The profile is a parabola in each layer and keeps each layer's mean. It is continuous with its slope,
    constant in the upper half of the first layer, and equal to the last mean at the floor.
    """
    thickness = np.where(np.isnan(means) | has_vanished(thickness), 0, thickness)  # these lie beneath the floor
    order = np.argsort(thickness <= 0, axis=-1, kind="stable")
    thickness, means = (np.take_along_axis(part, order, -1) for part in (thickness, means))
    total = thickness.sum(-1, keepdims=True)
    layers = means.shape[-1]
    last = np.maximum.accumulate(np.where(thickness > 0, np.arange(layers), 0), axis=-1)
    means = np.take_along_axis(means, last, -1)
    h = np.maximum(thickness, _THINNEST * np.where(total > 0, total, 1))

    # Equal slopes at each interface give a tridiagonal system for the values there.
    edges = np.empty((*means.shape[:-1], layers + 1))
    carried = np.zeros((*means.shape[:-1], layers + 1))
    edges[..., 0] = means[..., 0]
    edges[..., -1] = means[..., -1]
    for k in range(1, layers):
        up = 1 / h[..., k - 1]
        down = 1 / h[..., k]
        beside, centre, pull = (0, 4.8, 4.8) if k == 1 else (2, 4, 6)
        pivot = centre * up + 4 * down - beside * up * carried[..., k - 1]
        carried[..., k] = 2 * down / pivot
        edges[..., k] = (
            pull * up * means[..., k - 1] + 6 * down * means[..., k] - beside * up * edges[..., k - 1]
        ) / pivot
    for k in range(layers - 1, 0, -1):
        edges[..., k] -= carried[..., k] * edges[..., k + 1]

    floors = np.cumsum(h, -1)
    layer = np.minimum((floors < depth[..., None]).sum(-1, keepdims=True), last[..., -1:])
    top, bottom, mean, floor, width = (
        np.take_along_axis(a, layer, -1)[..., 0] for a in (edges, edges[..., 1:], means, floors, h)
    )
    s = 1 - (floor - depth) / width
    inner = top * (1 - s) * (1 - 3 * s) + bottom * s * (3 * s - 2) + 6 * mean * s * (1 - s)
    first = mean + (bottom - mean) * (6 * np.maximum(2 * s - 1, 0) ** 2 - 1) / 5
    inside = (depth >= 0) & (depth <= total[..., 0]) & (total[..., 0] > 0)
    return np.where(inside, np.where(layer[..., 0] == 0, first, inner), np.nan)
