import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parenkf.config.tables import ModelSettings
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import SPHERE, Space
from parenkf.models.held_suarez import constants as c
from parenkf.models.held_suarez.atmosphere import Atmosphere
from parenkf.models.held_suarez.harmonics import Harmonics
from parenkf.models.lorenz96 import Lorenz96
from parenkf.models.noise import redness_factor
from parenkf.models.random_fields import RandomFields
from parenkf.models.stations import station_positions

from oracles import great_circle_km
from support import close


def test_lorenz96_against_scipy():
    x = 8 + np.random.default_rng(0).standard_normal((1, 13))
    exact = solve_ivp(
        lambda _, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8, (0, 0.5), x[0], rtol=1e-11, atol=1e-11
    )
    Lorenz96(ModelSettings(size=13, step=0.001)).advance(x, range(1), 0, 0.5)
    close(x[0], exact.y[:, -1], 1e-6)


def test_spherical_harmonics_are_orthonormal():
    harmonics = Harmonics(21, float)
    generator = np.random.default_rng(0)
    spectra = (
        generator.standard_normal((22, 25)) + 1j * generator.standard_normal((22, 25)) * (harmonics.m > 0)
    ) * harmonics.inside
    close(harmonics.analyze(harmonics.synthesize(spectra[..., None]))[..., 0] * harmonics.inside, spectra)


def solid_rotation(model, tilt):
    """Isothermal air that turns as a solid, with the pressure that balances it if there is no tilt."""
    lat, lon = (
        np.arcsin(model.harmonics.sine)[:, None],
        np.linspace(0, 2 * np.pi, model.harmonics.shape[1], endpoint=False),
    )
    speed = 30.0
    air = np.ones((model.levels.count, *model.harmonics.shape))
    ps = 1e5 * np.exp(-(c.RADIUS * c.ROTATION * speed + speed**2 / 2) * np.sin(lat) ** 2 / (c.GAS_CONSTANT * 280))
    u = speed * (np.cos(lat) * np.cos(tilt) + np.sin(lat) * np.cos(lon) * np.sin(tilt))
    return {"u": u * air, "v": -speed * np.sin(lon) * np.sin(tilt) * air, "t": 280 * air, "ps": ps * air[0]}


def test_a_balanced_flow_feels_only_the_forcing_of_held_and_suarez():
    model = Atmosphere(21, 10, 5.0, False, float)
    seconds = 10.0
    before = solid_rotation(model, 0)
    after = solid_rotation(model, 0)
    model.advance(after, seconds)
    sigma = model.levels.sigma[:, None, None]
    sine = model.harmonics.sine[:, None]
    p = sigma * before["ps"] / 1e5
    low = np.maximum(sigma - 0.7, 0) / 0.3
    equilibrium = np.maximum(200, (315 - 60 * sine**2 - 10 * np.log(p) * (1 - sine**2)) * p ** (2 / 7))
    rate = {name: (after[name] - before[name]) * 86400 / seconds for name in before}  # a day
    close(rate["u"], -low * before["u"], 0.02)
    close(rate["t"], (1 / 40 + (1 / 4 - 1 / 40) * low * (1 - sine**2) ** 2) * (equilibrium - 280), 0.03)
    close(rate["v"], 0, 0.2)  # the Coriolis term alone is 190


def test_an_unbalanced_flow_keeps_its_mass_and_converges():
    def forecast(step, dtype=float):
        model = Atmosphere(21, 5, step, False, dtype)
        state = solid_rotation(model, 0.5)
        model.advance(state, 7200)
        close(model.harmonics.weight @ (state["ps"] - solid_rotation(model, 0.5)["ps"]).mean(1), 0, 1)
        return state["u"]

    exact = forecast(15)
    coarse, fine = (np.abs(forecast(step) - exact).max() for step in (600, 300))
    assert coarse / fine > 1.9  # the time filter is of first order
    close(forecast(300, np.float32), forecast(300), 2e-3)


@pytest.mark.parametrize("space", [Space(False), Space(False, (120.0, 60.0)), SPHERE])
def test_random_fields_have_variance_one_and_correlation_one_over_e(space):
    length = great_circle_km(0, 0, 0, 10) if space.spherical else 10.0
    fields = RandomFields(Rectilinear(space, np.arange(0, 120.0, 2), np.arange(0, 60.0, 2)), length)
    generator = np.random.default_rng(0)
    drawn = np.concatenate([fields.draw(generator, 10) for _ in range(40)]).reshape(-1, 30, 60)
    close([drawn.mean(), drawn.var(), np.mean(drawn[:, 5:] * drawn[:, :-5])], [0, 1, np.exp(-1)], 0.03)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.95])
def test_red_noise_adds_the_same_variance_in_a_unit_of_time(memory):
    covariance = memory ** np.abs(np.subtract.outer(*[np.arange(10)] * 2))
    close(redness_factor(memory, 10) ** 2 * covariance.sum() / 10, 1)


def test_the_stations_are_mostly_northern():
    lon, lat = station_positions(600)
    assert len(set(zip(lon, lat, strict=True))) == 600 and 0.75 < (lat > 0).mean() < 0.9
