"""The switch that gives the whole suite other random numbers, as another processor would.

`SEED_SHIFT=3 pytest` changes the stream of every generator that pyglmm seeds: those of chains, pilot runs, simulations
and folds, in this process and in those that it starts. It also changes `monte_carlo_rng`. Equal seeds still give equal
streams, and a fit still reports the seed that it was given.

Data do not change. A generator that a test seeds for itself, such as the fixture `rng`, gives the same numbers on every
processor, and so a test may assert what is true of its own data.
"""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np


def _shifted(seed):
    """Mix the shift and the number of the test's repetition into a seed. Where both are 0, the seed is unchanged."""
    key = tuple(int(os.environ.get(name) or 0) for name in ("SEED_SHIFT", "SEED_REPETITION"))
    if not any(key) or seed is None or isinstance(seed, np.random.Generator | np.random.BitGenerator):
        return seed
    sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    return np.random.SeedSequence(sequence.entropy, spawn_key=(*sequence.spawn_key, *key))


def install():
    """Make the generators that pyglmm seeds follow the shift, here and in any process started from here."""
    from_seed, bit_generator = np.random.default_rng, np.random.SFC64
    if from_seed.__module__ == __name__:
        return

    def for_caller(seed):
        return _shifted(seed) if sys._getframe(2).f_globals.get("__name__", "").startswith("pyglmm.") else seed

    def default_rng(seed=None):
        return from_seed(for_caller(seed))

    class SFC64(bit_generator):
        def __init__(self, seed=None):
            super().__init__(for_caller(seed))

    np.random.default_rng, np.random.SFC64 = default_rng, SFC64
    if os.environ.get("SEED_SHIFT"):
        paths = [str(Path(__file__).with_name("startup")), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
        os.environ["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(filter(None, paths)))


def pytest_configure():
    install()


def monte_carlo_rng(seed=2):
    """Return a generator for draws that are averaged, as opposed to data. Its stream follows the shift."""
    return np.random.default_rng(_shifted(seed))


@contextmanager
def repetition(number):
    """Give each seed a stream for this repetition of a test, within a `with` block. The first run is number 0."""
    os.environ["SEED_REPETITION"] = str(number)
    try:
        yield
    finally:
        del os.environ["SEED_REPETITION"]
