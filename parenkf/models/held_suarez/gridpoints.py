"""The nonlinear terms and the forcing, on the grid.

Eight columns that mirror each other, in the equator and in two meridians, are taken together: their
symmetric and antisymmetric parts need a quarter of the Fourier sums and half of the Legendre sums.
A column comes in as (U, V, vorticity, divergence, T′), with U = u cos φ, and goes out as the two
momentum tendencies, the two heat fluxes, the kinetic energy and the remaining heating.
"""

from typing import NamedTuple

from parenkf.kernels.compiler.jit import helper, inlined
from parenkf.kernels.compiler.matmul import multiply
from parenkf.kernels.compiler.simd import Pointer, at, lanes, larger, load, store
from parenkf.models.held_suarez import constants as c
from parenkf.numerics.arrays import Floats, Indices

FIELDS_IN = 5
FIELDS_OUT = 6


class Physics(NamedTuple):
    """The constants of the grid, and room to work, for the compiled tendencies."""

    levels: int
    sine: Floats  # of the northern latitudes, from the equator
    weight: Floats
    orders: Indices  # by latitude, how many m are more than round-off there
    waves: Floats  # (cos or -sin, m, a quarter of the longitudes)
    weighted_waves: Floats
    vertical: Floats  # (lanes, 2 lanes): Levels.descent beside Levels.expansion
    present: Floats  # by lane, as are the next: 1 on a level
    spare: Floats
    in_boundary_layer: Floats
    log_sigma: Floats
    sigma_to_kappa: Floats
    fastest: Floats  # the largest squared wind speed of this step
    parts: Floats  # (8, a quarter of the longitudes, 6 fields, lanes)
    columns: Floats  # work space for eight columns, as are the next three
    tendencies: Floats
    mass: Floats
    motion: Floats


@inlined
def _mirror(source: Pointer, source_step: int, target: Pointer, target_step: int, count: int) -> None:
    """From eight parts to eight columns, or back."""
    for i in range(0, count, lanes(source)):
        a, b = load(source, i), load(source, source_step + i)
        d = load(source, 2 * source_step + i)
        e = load(source, 3 * source_step + i)
        f = load(source, 4 * source_step + i)
        g = load(source, 5 * source_step + i)
        h = load(source, 6 * source_step + i)
        k = load(source, 7 * source_step + i)
        a, b, d, e, f, g, h, k = a + b, a - b, d + e, d - e, f + g, f - g, h + k, h - k
        a, b, d, e, f, g, h, k = a + d, b + e, a - d, b - e, f + h, g + k, f - h, g - k
        for row, symmetric, antisymmetric in ((0, a, f), (1, b, g), (2, d, h), (3, e, k)):
            store(target, row * target_step + i, symmetric + antisymmetric)
            store(target, (row + 4) * target_step + i, symmetric - antisymmetric)


@inlined
def _carried_down(values: Pointer, descent: Pointer, i: int) -> Pointer:
    """σ̇ ∂/∂σ. What lies beyond the top and the bottom meets a σ̇ of 0."""
    here = load(values, i)
    return load(descent, i) * (load(values, i + 1) - here) + load(descent, i - 1) * (here - load(values, i - 1))


@inlined
def _tendencies(physics: Physics, sine: float, weight: float) -> None:
    size = len(physics.present)
    spare = physics.levels
    lane = lanes(physics.mass)
    cos2 = 1 - sine * sine
    secant2 = 1 / cos2
    flux_weight = weight / cos2
    for column in range(8):
        x = at(physics.columns, (1 + column * FIELDS_IN) * size)
        for i in range(0, size, lane):
            advection = (load(x, i) * x[spare] + load(x, size + i) * x[size + spare]) * secant2
            store(physics.mass, column * size + i, load(x, 3 * size + i) + advection)
    left, right = (at(physics.mass, 0), size, 1), (at(physics.vertical, 0), 2 * size)
    multiply((at(physics.motion, size), 3 * size), left, right, (8, physics.levels, 2 * size), False)
    for column in range(8):
        x = at(physics.columns, (1 + column * FIELDS_IN) * size)
        out = at(physics.tendencies, column * FIELDS_OUT * size)
        descent = at(physics.motion, (1 + 3 * column) * size)
        log_ps = x[4 * size + spare]
        coriolis = 2 * c.ROTATION * c.RADIUS * (sine if column < 4 else -sine)
        e = c.KAPPA * log_ps
        ps_to_kappa = 1 + e * (1 + e * (1 / 2 + e * (1 / 6 + e * (1 / 24 + e * (1 / 120 + e * (1 / 720))))))
        for i in range(0, size, lane):
            present = load(physics.present, i)
            expansion = load(descent, size + i)
            divergence = load(x, 3 * size + i)
            u = load(x, i)
            v = load(x, size + i)
            spin = load(x, 2 * size + i) + coriolis
            t = load(x, 4 * size + i) * present
            east = spin * v - _carried_down(x, descent, i) - c.GAS_CONSTANT * t * x[spare]
            south = spin * u + _carried_down(at(x, size), descent, i) + c.GAS_CONSTANT * t * x[size + spare]
            speed2 = (u * u + v * v) * secant2
            store(physics.fastest, i, larger(load(physics.fastest, i), speed2))
            store(out, i, east * flux_weight)
            store(out, size + i, south * -flux_weight)
            store(out, 2 * size + i, u * t * flux_weight)
            store(out, 3 * size + i, v * t * flux_weight)
            store(out, 4 * size + i, speed2 * (weight / 2))

            whole = t + c.REFERENCE_TEMPERATURE
            theta = (
                c.WARMEST
                - c.POLE_TO_EQUATOR * sine * sine
                - c.STATIC_STABILITY * cos2 * (load(physics.log_sigma, i) + log_ps)
            )
            equilibrium = larger(theta * load(physics.sigma_to_kappa, i) * ps_to_kappa, c.COLDEST)
            near_ground = c.RADIUS * (c.SURFACE_RELAXATION - c.FREE_RELAXATION) * cos2 * cos2
            rate = c.RADIUS * c.FREE_RELAXATION + near_ground * load(physics.in_boundary_layer, i)
            omega_over_p = load(physics.mass, column * size + i) - divergence - expansion
            heating = t * divergence - _carried_down(at(x, 4 * size), descent, i) + c.KAPPA * whole * omega_over_p
            heating -= rate * (whole - equilibrium)
            store(out, 5 * size + i, (present * heating - load(physics.spare, i) * expansion) * weight)


@helper
def on_the_grid(physics: Physics, fourier: Floats) -> None:
    """Replace the Fourier coefficients of the state by those of its tendencies, latitude by latitude.

    A row of `fourier` holds (symmetric or not, cos or sin, m, 6 fields, lanes).
    """
    size = len(physics.present)
    orders = physics.waves.shape[1]
    quarter = physics.waves.shape[2]
    pitch = FIELDS_OUT * size
    part_step = physics.parts.size // 8
    for i in range(size):
        physics.fastest[i] = 0.0
    for latitude in range(len(fourier)):
        for forward in (False, True):
            for part in range(8):
                odd = part % 2
                first_wave = (part // 2 % 2 * orders + part % 2) * quarter
                count = (physics.orders[latitude] + 1 - odd) // 2
                spectral = (at(fourier, latitude * fourier.shape[1] + (part // 2 * orders + odd) * pitch), 2 * pitch)
                grid = (at(physics.parts, part * part_step), pitch)
                if forward:
                    waves = (at(physics.weighted_waves, first_wave), 2 * quarter, 1)
                    multiply(spectral, waves, grid, (count, quarter, pitch), False)
                else:
                    waves = (at(physics.waves, first_wave), 1, 2 * quarter)
                    multiply(grid, waves, spectral, (quarter, count, FIELDS_IN * size), False)
            for longitude in range(0 if forward else quarter):
                parts = at(physics.parts, longitude * pitch)
                _mirror(parts, part_step, at(physics.columns, size), FIELDS_IN * size, FIELDS_IN * size)
                _tendencies(physics, physics.sine[latitude], physics.weight[latitude])
                _mirror(at(physics.tendencies, 0), pitch, parts, part_step, pitch)
