"""The ICAO standard atmosphere, by which an aircraft's altimeter turns a pressure into a flight level."""

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.state.meanings import GRAVITY

SEA_LEVEL_PRESSURE = 101325.0  # Pa
SEA_LEVEL_TEMPERATURE = 288.15  # K
GAS_CONSTANT = 287.05287  # J kg-1 K-1
METRES_IN_A_FLIGHT_LEVEL = 30.48
_LAYERS = ((11_000.0, -0.0065), (20_000.0, 0.0), (np.inf, 0.001))  # the top in m, and the lapse in K m-1


def pressure_at(altitude: Floats) -> Floats:
    """Return the pressure in Pa at some pressure altitudes in m."""
    pressure = np.full(np.shape(altitude), SEA_LEVEL_PRESSURE)
    temperature = np.full(np.shape(altitude), SEA_LEVEL_TEMPERATURE)
    base = 0.0
    for top, lapse in _LAYERS:
        rise = np.clip(altitude, base or -np.inf, top) - base
        if lapse:
            pressure = pressure * (1 + lapse * rise / temperature) ** (-GRAVITY / (GAS_CONSTANT * lapse))
        else:
            pressure = pressure * np.exp(-GRAVITY * rise / (GAS_CONSTANT * temperature))
        temperature, base = temperature + lapse * rise, top
    return pressure
