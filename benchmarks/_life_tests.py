"""The censored Weibull data sets that two benchmarks share."""

import numpy as np

SHAPE, SCALE, UNITS, END = 2.0, 100.0, 40, 110.0  # about 70% of the units fail


def life_tests(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and failure flags, one row a data set."""
    lives = SCALE * np.random.default_rng(0).weibull(SHAPE, (count, UNITS))
    return np.minimum(lives, END), lives <= END
