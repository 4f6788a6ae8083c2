"""Series with the faults that real ones have."""

import numpy as np
from scipy import signal

PERIOD = 7


def zeros(random, y):
    """A run of them, which often ends the series."""
    size = random.integers(10, y.size // 2)
    y[random.choice([y.size - size, random.integers(y.size - size)]) :][:size] = 0


def mostly_zeros(random, y):
    y[random.random(y.size) < random.uniform(0.3, 0.97)] = 0


def spikes(random, y):
    places = random.choice([*random.integers(y.size, size=4), 0, y.size - 1], random.integers(1, 3))
    y[places] += y.std() * 10 ** random.uniform(1, 4)


def constant_stretch(random, y):
    start = random.integers(y.size - 10)
    y[start:][: random.integers(10, y.size)] = y[start]


def unobserved_season(random, y):
    y[random.integers(PERIOD) :: PERIOD] = np.nan


FAULTS = (zeros, mostly_zeros, spikes, constant_stretch, unobserved_season)


def awkward(seed, faults, positive=False):
    """Heavy-tailed noise, an AR(1) or a random walk, in any units, with those faults."""
    random = np.random.default_rng(seed)
    shocks = random.standard_t(5, random.integers(60, 320))
    y = signal.lfilter([1], [1, -random.choice([0, 0, 0.6, 1])], shocks)
    y = (np.exp(y / y.std() / 2) if positive else y) * 10 ** random.uniform(-4, 4)
    for fault in sorted(faults, key=FAULTS.index):
        fault(random, y)
    return y
