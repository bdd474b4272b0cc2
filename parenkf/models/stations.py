"""An invented network of soundings like Hamill's (section 8): mostly on land, and mostly northern."""

from pathlib import Path

import numpy as np

from parenkf.numerics.arrays import Floats

LEVELS = (0.9, 0.766, 0.633, 0.5, 0.366, 0.233, 0.1)
# Parrish and Derber (1992), at these pressures over 1000 hPa.
_SIGMA = (0.05, 0.1, 0.3, 0.5, 0.7, 1.0)
_WIND_ERROR = (2.7, 2.5, 3.4, 2.8, 2.4, 1.4)
_TEMPERATURE_ERROR = (4.0, 3.1, 2.0, 1.3, 1.3, 1.8)
_PRESSURE_ERROR = 100.0

# The regions that have stations, as longitudes and latitudes in turn, each with its density of stations.
_OUTLINES = (
    (
        "-165 60 -160 70 -125 70 -95 70 -93 59 -80 52 -77 62 -65 60 -56 52 -70 43 -81 31 -80 25 -84 30 -97 28 -97 20 "
        "-87 20 -78 8 -105 20 -124 40 -124 49 -140 60",
        0.8,
    ),
    ("-78 8 -72 12 -52 5 -35 -7 -40 -22 -48 -27 -65 -42 -68 -55 -75 -50 -70 -18 -81 -5", 0.25),
    ("-17 15 -16 24 -6 36 10 37 19 30 32 31 43 12 51 12 39 -5 40 -15 32 -29 20 -35 12 -18 13 -8 9 4 -8 4", 0.2),
    (
        "-9 37 -9 43 -1 44 -4 48 9 54 20 55 24 65 13 56 5 59 14 68 27 71 44 67 70 70 102 77 140 72 180 69 179 63 157 "
        "51 155 60 137 54 140 48 "
        "127 35 118 39 122 30 107 21 109 12 100 13 104 1 97 17 90 22 80 15 77 8 72 21 57 26 59 22 44 13 34 29 36 36 23 "
        "37 13 45 3 43 -2 37",
        1.0,
    ),
    ("114 -22 131 -12 140 -17 142 -11 153 -27 149 -38 131 -32 115 -34", 0.4),
    ("-44 60 -22 70 -20 82 -60 82 -70 77 -54 70", 0.4),
)
_SEA_DENSITY = 0.025


def _regions() -> list[Floats]:
    """Closed lines (points, 2)."""
    return [np.array(text.split() + text.split()[:2], float).reshape(-1, 2) for text, _ in _OUTLINES]


def _density(lon: Floats, lat: Floats) -> Floats:
    density = np.full(len(lon), _SEA_DENSITY)
    for region, (_, outline) in zip(_regions(), _OUTLINES, strict=True):
        x0, y0 = region[:-1].T[..., None]
        x1, y1 = region[1:].T[..., None]
        crossings = ((y0 > lat) != (y1 > lat)) & (lon < x0 + (lat - y0) * (x1 - x0) / np.where(y1 == y0, 1, y1 - y0))
        density[crossings.sum(0) % 2 == 1] = outline
    return density


def station_positions(count: int, seed: int = 0) -> tuple[Floats, Floats]:
    """Longitudes and latitudes, in degrees."""
    generator = np.random.default_rng(seed)
    candidates = 20 * count + 200
    lon = generator.uniform(-180, 180, candidates)
    lat = np.degrees(np.arcsin(generator.uniform(-0.98, 0.98, candidates)))
    chosen = np.flatnonzero(generator.random(len(lon)) < _density(lon, lat))[:count]
    return lon[chosen].round(3) % 360, lat[chosen].round(3)


def sounding(levels: tuple[float, ...] = LEVELS) -> list[tuple[str, str, float]]:
    """What one station reports: (variable, level, error)."""
    reports = [("ps", "", _PRESSURE_ERROR)]
    for level in levels:
        wind, temperature = (
            round(float(np.interp(np.log(level), np.log(_SIGMA), e)), 3) for e in (_WIND_ERROR, _TEMPERATURE_ERROR)
        )
        reports += [("u", f"{level}", wind), ("v", f"{level}", wind), ("t", f"{level}", temperature)]
    return reports


def write_stations(path: Path, count: int, levels: tuple[float, ...] = LEVELS) -> None:
    """A CSV of all that so many stations report, without values."""
    reports = sounding(levels)
    rows = [
        f"{name},{x:.3f},{y:.3f},{level},{error}\n"
        for x, y in zip(*station_positions(count), strict=True)
        for name, level, error in reports
    ]
    path.write_text("variable,lon,lat,level,error_sd\n" + "".join(rows))
