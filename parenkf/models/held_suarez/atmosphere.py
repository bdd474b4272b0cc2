"""The model as a whole: grids of u, v, t and ps in, and the same a while later out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.kernels.compiler.simd import VECTOR_BYTES, aligned
from parenkf.models.held_suarez import constants as c
from parenkf.models.held_suarez.gridpoints import FIELDS_IN, FIELDS_OUT, Physics
from parenkf.models.held_suarez.harmonics import Harmonics
from parenkf.models.held_suarez.levels import SigmaLevels
from parenkf.models.held_suarez.stepping import Spectra, integrate
from parenkf.numerics.arrays import Array, Floats, Indices


def usual_step(truncation: int) -> float:
    """Seconds."""
    return min(1800.0 * 51 / truncation, 2700.0)


class Atmosphere:
    """The model at one resolution, which advances any state on its grid."""

    def __init__(self, truncation: int, levels: int, step_seconds: float, diffusion: bool, dtype: Any) -> None:
        self.truncation = truncation
        self.step_seconds = step_seconds
        self.dtype = np.dtype(dtype)
        lane = VECTOR_BYTES // self.dtype.itemsize
        self.harmonics = Harmonics(truncation, dtype)
        self.levels = SigmaLevels(levels, (levels // lane + 1) * lane)
        self._cosine = np.sqrt(1 - self.harmonics.sine**2).astype(dtype)[:, None]
        self._solvers: dict[float, Floats] = {}
        north = self.harmonics.legendre[..., len(self._cosine) // 2 :]
        matters = np.abs(north).max(1) > 0.1 * np.finfo(dtype).eps
        matters = np.logical_or.accumulate(np.logical_or.accumulate(matters[::-1, ::-1], 0), 1)[::-1, ::-1]
        self._physics = self._new_physics(matters.sum(0))
        self._spectra = self._new_spectra(north, matters.sum(1), diffusion)

    def _table(self, values: Array) -> Floats:
        table = aligned(values.shape, self.dtype)
        table[...] = values
        return table

    def _new_physics(self, orders: Indices) -> Physics:
        harmonics = self.harmonics
        levels = self.levels
        size = self.levels.lanes
        latitudes = harmonics.shape[0]
        quarter = harmonics.shape[1] // 4
        waves = harmonics.waves(np.arange(quarter) + 0.5)  # half a cell east, so that no column is its own mirror
        by_lane = levels.padded(1.0), np.arange(size) == levels.count, levels.in_boundary_layer
        by_lane += levels.padded(np.log(levels.sigma)), levels.padded(levels.sigma**c.KAPPA), np.zeros(size)  # type: ignore[assignment]
        tables = waves, waves * harmonics.wave_weight, np.hstack([levels.descent, levels.expansion]), *by_lane
        lengths = 8 * (quarter * FIELDS_OUT + 1), 8 * FIELDS_IN + 2, 8 * FIELDS_OUT, 8, 24
        return Physics(
            levels.count,
            harmonics.sine[latitudes // 2 :],
            harmonics.weight[latitudes // 2 :],
            orders,
            *map(self._table, tables),
            *(aligned((length * size,), self.dtype) for length in lengths),
        )

    def _new_spectra(self, legendre: Floats, latitudes: Indices, diffusion: bool) -> Spectra:
        orders, rows = self.harmonics.n.shape
        levels = self.levels
        size = self.levels.lanes
        laplacian = np.arange(orders) * np.arange(1.0, orders + 1)
        return Spectra(
            before=aligned((orders, rows, 2, 3, size), self.dtype),
            now=aligned((orders, rows, 2, 3, size), self.dtype),
            legendre=self._table(legendre),
            latitudes=latitudes,
            epsilon=self.harmonics.epsilon,
            fourier=aligned(
                (legendre.shape[2], (4 * orders * FIELDS_OUT + 1) * size), self.dtype
            ),  # odd, for the cache's sake
            geopotential=self._table(levels.geopotential),
            cooling=self._table(levels.cooling),
            friction=self._table(levels.friction),
            diffusion=diffusion * c.RADIUS / c.DIFFUSION_TIME * (laplacian / laplacian[-1]) ** c.DIFFUSION_ORDER,
            limited=diffusion,
            work=aligned((rows, 2, FIELDS_OUT, size), self.dtype),
            stages=aligned((4, rows, 2, size), self.dtype),
        )

    def _load(self, state: Mapping[str, Floats]) -> None:
        count = self.levels.count
        now = self._spectra.now
        grids = np.empty((3 * count + 1, *self.harmonics.shape), self.dtype)
        np.divide(state["u"], self._cosine, out=grids[:count])
        np.divide(state["v"], self._cosine, out=grids[count : 2 * count])
        np.subtract(state["t"], c.REFERENCE_TEMPERATURE, out=grids[2 * count : -1])
        grids[-1] = np.log(state["ps"].astype(float) / c.REFERENCE_PRESSURE)
        u, v, heat = np.split(self.harmonics.analyze(grids), [count, 2 * count], axis=2)
        now[...] = 0
        for field, spectrum in enumerate([*self.harmonics.curl_and_divergence(u, v), heat]):
            spectrum[~self.harmonics.inside] = 0
            now[:, :, 0, field, : spectrum.shape[2]] = spectrum.real
            now[:, :, 1, field, : spectrum.shape[2]] = spectrum.imag
        self._spectra.before[...] = now
        self._spectra.work[...] = 0

    def _unload(self, state: Mapping[str, Floats]) -> None:
        count = self.levels.count
        now = self._spectra.now
        curl, divergence, heat = np.moveaxis(now[:, :, 0] + 1j * now[:, :, 1], 2, 0)
        winds = self.harmonics.winds(curl[..., :count], divergence[..., :count])
        grids = self.harmonics.synthesize(np.concatenate([*winds, heat[..., : count + 1]], axis=2))
        np.divide(grids[:count], self._cosine, out=state["u"])
        np.divide(grids[count : 2 * count], self._cosine, out=state["v"])
        np.add(grids[2 * count : -1], c.REFERENCE_TEMPERATURE, out=state["t"])
        state["ps"][...] = c.REFERENCE_PRESSURE * np.exp(grids[-1].astype(float))

    def advance(self, state: Mapping[str, Floats], seconds: float) -> None:
        """Change `state` in place: u, v and t are (level, latitude, longitude), from the top and the south."""
        steps = math.ceil(seconds / self.step_seconds - 1e-9)
        step = seconds / steps / c.RADIUS
        if step not in self._solvers:
            solvers = [self.levels.implicit_solvers(step * share, self.truncation) for share in (0.25, 0.5, 1)]
            self._solvers = {step: self._table(np.array(solvers))}
        with np.errstate(all="ignore"):  # a forecast that blows up is reported by its caller
            self._load(state)
            integrate(self._spectra, self._physics, steps, step, self._solvers[step])
            self._unload(state)

    def at_rest(self, generator: np.random.Generator) -> dict[str, Floats]:
        """Calm air in radiative equilibrium with half the contrast, and a little noise to start the eddies."""
        sigma = self.levels.sigma[:, None, None]
        sine = self.harmonics.sine[:, None]
        theta = (
            c.WARMEST - c.POLE_TO_EQUATOR * (1 / 6 + sine**2 / 2) - c.STATIC_STABILITY * np.log(sigma) * (1 - sine**2)
        )
        t = np.maximum(theta * sigma**c.KAPPA, c.COLDEST) + generator.normal(
            0, 0.5, (len(sigma), *self.harmonics.shape)
        )
        return {"u": np.zeros_like(t), "v": np.zeros_like(t), "t": t, "ps": np.full(t.shape[1:], c.REFERENCE_PRESSURE)}
