"""Random numbers that depend on what they are for, never on the rank that draws them."""

import enum

import numpy as np


class Purpose(enum.IntEnum):
    """The numbers are part of every seed, so they never change."""

    PERTURBATIONS = 0
    ROTATION = 1
    MODEL_NOISE = 2
    INITIAL_STATE = 3
    OBSERVATION_ERRORS = 4
    RANKS = 5


def generator_for(purpose: Purpose, seed: int, cycle: int = 0, member: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64([int(purpose), cycle, member, seed]))
