"""The planet, its air, and the forcing, in SI units."""

RADIUS = 6371220.0
ROTATION = 7.292e-5
HEAT_CAPACITY = 1004.0
KAPPA = 2 / 7
GAS_CONSTANT = KAPPA * HEAT_CAPACITY
REFERENCE_PRESSURE = 1e5
REFERENCE_TEMPERATURE = 300.0  # splits implicit from explicit terms

# The weight of each variable's square in the total energy (Hamill, section 8).
ENERGY_WEIGHTS = {
    "u": 0.5,
    "v": 0.5,
    "t": HEAT_CAPACITY / REFERENCE_TEMPERATURE / 2,
    "ps": GAS_CONSTANT * REFERENCE_TEMPERATURE / REFERENCE_PRESSURE**2 / 2,
}

DAY = 86400.0
BOUNDARY_LAYER_TOP = 0.7
FRICTION = 1 / DAY
FREE_RELAXATION = 1 / (40 * DAY)
SURFACE_RELAXATION = 1 / (4 * DAY)
COLDEST = 200.0
WARMEST = 315.0
POLE_TO_EQUATOR = 60.0
STATIC_STABILITY = 10.0

DIFFUSION_ORDER = 4  # ∇⁸
DIFFUSION_TIME = DAY / 4  # of the shortest wave
TIME_FILTER = 0.04  # Robert and Asselin
