"""Semi-implicit leapfrog steps in spectral space (Hoskins and Simmons 1975), one order m at a time."""

from typing import NamedTuple

from parenkf.kernels.compiler.jit import helper, inlined, kernel
from parenkf.kernels.compiler.matmul import multiply
from parenkf.kernels.compiler.simd import Pointer, Vector, at, lanes, larger, load, root, splat, store
from parenkf.models.held_suarez import constants as c
from parenkf.models.held_suarez.gridpoints import FIELDS_IN, FIELDS_OUT, Physics, on_the_grid
from parenkf.numerics.arrays import Floats, Indices

_SAFE_COURANT = 0.9


class Spectra(NamedTuple):
    """The spectral state at two time levels, with the constants of a step."""

    before: Floats  # (m, row, real or imaginary, [vorticity, divergence, T′], lanes)
    now: Floats
    legendre: Floats  # (m, row, northern latitude)
    latitudes: Indices  # by m, how many from the equator it reaches
    epsilon: Floats
    fourier: Floats
    geopotential: Floats
    cooling: Floats
    friction: Floats
    diffusion: Floats  # by degree
    limited: bool  # whether waves that the wind carries too far in a step are damped
    work: Floats  # (row, real or imaginary, 6 fields, lanes) for one m
    stages: Floats  # (4, row, real or imaginary, lanes)


@helper
def _legendre(spectra: Spectra, m: int, forward: bool) -> None:
    orders, rows, latitudes = spectra.legendre.shape
    size = len(spectra.friction)
    reached = spectra.latitudes[m]
    pitch = FIELDS_OUT * size
    for part in range(4):
        odd = part // 2
        count = (orders - m + 2 - part // 2) // 2
        table = at(spectra.legendre, (m * rows + 1 + odd) * latitudes)
        work = (at(spectra.work, (2 * (1 + odd) + part % 2) * pitch), 4 * pitch)
        fourier = (at(spectra.fourier, (part * orders + m) * pitch), spectra.fourier.shape[1])
        if forward:
            multiply(work, (table, 2 * latitudes, 1), fourier, (count, reached, pitch), False)
        else:
            multiply(fourier, (table, 1, 2 * latitudes), work, (reached, count, FIELDS_IN * size), False)


@inlined
def _inverse_laplacian(n: int) -> float:
    return -1 / (n * (n + 1)) if n > 0 else 0.0


@helper
def _prepare(spectra: Spectra, physics: Physics, m: int) -> None:
    """The five fields that the grid needs. In the spare lane the wind is the gradient of ln(ps)."""
    size = len(spectra.friction)
    rows = spectra.epsilon.shape[1]
    for row in range(1, len(spectra.epsilon) - m + 2):
        n = m + row - 1
        low, high = (1 - n) * spectra.epsilon[m, row], (n + 2) * spectra.epsilon[m, row + 1]
        below = _inverse_laplacian(n - 1)
        here = _inverse_laplacian(n)
        above = _inverse_laplacian(n + 1)
        for part in range(2):
            x = at(spectra.now, ((m * rows + row) * 2 + part) * 3 * size)
            out = at(spectra.work, (2 * row + part) * 6 * size)
            other = at(x, (3 - 6 * part) * size)
            turn = m * (2.0 * part - 1)
            for i in range(0, size, lanes(x)):
                spare = load(physics.spare, i)
                north_stream = low * below * load(x, i - 6 * size) + high * above * load(x, i + 6 * size)
                north_potential = low * (below * load(x, i - 5 * size) + spare * load(x, i - 4 * size))
                north_potential += high * (above * load(x, i + 7 * size) + spare * load(x, i + 8 * size))
                potential = here * load(other, size + i) + spare * load(other, 2 * size + i)
                store(out, i, turn * potential - north_stream)
                store(out, size + i, turn * here * load(other, i) + north_potential)
                for field in range(3):
                    store(out, (2 + field) * size + i, load(x, field * size + i))


@inlined
def _shift(before: Pointer, now: Pointer, i: int, after: Vector, leap: bool) -> None:
    if leap:
        present = load(now, i)
        store(before, i, present + c.TIME_FILTER * (load(before, i) - 2.0 * present + after))
    store(now, i, after)


@helper
def _step(spectra: Spectra, physics: Physics, m: int, half: float, solvers: Floats, leap: bool) -> None:
    """From `before` over two `half` spans, by the tendencies in `work`."""
    size = len(spectra.friction)
    rows = spectra.epsilon.shape[1]
    count = len(spectra.epsilon) - m
    stage = spectra.stages.size // 4
    pitch = FIELDS_OUT * size
    lane = lanes(spectra.work)
    heat = at(spectra.stages, 0)
    pull = at(spectra.stages, stage)
    swing = at(spectra.stages, 2 * stage)
    spin = at(spectra.stages, 3 * stage)
    for k in range(2 * count):
        row = 1 + k // 2
        n = m + k // 2
        place = (m * rows * 2 + 2 + k) * 3 * size
        before = at(spectra.before, place)
        now = at(spectra.now, place)
        x = at(spectra.work, (2 + k) * pitch)
        other = at(x, pitch - 2 * pitch * (k % 2))
        turn = m * (2.0 * (k % 2) - 1)
        low, high = -(n + 1) * spectra.epsilon[m, row], n * spectra.epsilon[m, row + 1]
        below, above = at(x, -2 * pitch), at(x, 2 * pitch)
        for i in range(0, size, lane):
            present = load(physics.present, i)
            drag = half * load(spectra.friction, i)
            curl = turn * load(other, size + i) - low * load(below, i) - high * load(above, i)
            push = turn * load(other, i) + low * load(below, size + i) + high * load(above, size + i)
            push += n * (n + 1) * load(x, 4 * size + i)
            outflow = (
                turn * load(other, 2 * size + i) + low * load(below, 3 * size + i) + high * load(above, 3 * size + i)
            )
            store(spin, k * size + i, present * ((1.0 - drag) * load(before, i) + 2 * half * curl) / (1.0 + drag))
            store(heat, k * size + i, load(before, 2 * size + i) + half * (load(x, 5 * size + i) - outflow))
            store(
                pull, k * size + i, load(before, size + i) - (1.0 + drag) * load(now, size + i) + half * present * push
            )
    multiply(
        (swing, size),
        (heat, size, 1),
        (at(spectra.geopotential, 0), size),
        (2 * count, physics.levels + 1, size),
        False,
    )
    for k in range(0, 2 * count, 2):
        n = m + k // 2
        for i in range(k * size, (k + 2) * size, lane):
            store(pull, i, load(pull, i) + half * n * (n + 1) * load(swing, i))
        solver = (at(solvers, n * size * size), size)
        multiply((at(swing, k * size), size), (at(pull, k * size), size, 1), solver, (2, physics.levels, size), False)
    multiply((pull, size), (swing, size, 1), (at(spectra.cooling, 0), size), (2 * count, physics.levels, size), False)
    for k in range(2 * count):
        n = m + k // 2
        place = (m * rows * 2 + 2 + k) * 3 * size
        before = at(spectra.before, place)
        now = at(spectra.now, place)
        for i in range(0, size, lane):
            loss = splat(now, 2 * half * spectra.diffusion[n])
            if spectra.limited:  # Simmons and Jarraud (1984)
                loss += 2.5 * larger(root(load(physics.fastest, i)) * (half * n) - _SAFE_COURANT, 0.0)
            kept = 1.0 / (1.0 + loss * load(physics.present, i))
            divergence = 2.0 * (load(swing, k * size + i) + load(now, size + i)) - load(before, size + i)
            temperature = 2.0 * (load(heat, k * size + i) - half * load(pull, k * size + i)) - load(
                before, 2 * size + i
            )
            _shift(before, now, i, kept * load(spin, k * size + i), leap)
            _shift(before, now, size + i, kept * divergence, leap)
            _shift(before, now, 2 * size + i, kept * temperature, leap)


@kernel
def integrate(spectra: Spectra, physics: Physics, steps: int, step: float, solvers: Floats) -> None:
    """Advance `now`, which `before` must equal. `solvers` are for half spans of 1/4, 1/2 and 1 `step`.

    Leapfrog needs two times, so the first step is made by the midpoint rule.
    """
    for turn in range(-1, steps + 1):
        if turn >= 0:
            on_the_grid(physics, spectra.fourier)
        for m in range(len(spectra.epsilon)):
            if turn >= 0:
                _legendre(spectra, m, True)
                _step(spectra, physics, m, step * 2.0 ** min(turn - 2, 0), solvers[min(turn, 2)], turn >= 2)
            if turn < steps:
                _prepare(spectra, physics, m)
                _legendre(spectra, m, False)
