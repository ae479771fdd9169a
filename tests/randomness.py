"""The sources of randomness that a call draws on if it gets no seed."""

import random
from contextlib import contextmanager

import numpy as np
import quimb as qu

from quimb_fastdis.numerics import entry

_default_rng = np.random.default_rng
_unseeded = []  # each generator that was made without a seed, and its first state


def _repeatable_rng(seed=None):
    if seed is not None:
        return _default_rng(seed)
    rng = _default_rng(len(_unseeded))
    _unseeded.append((rng, rng.bit_generator.state))
    return rng


def seed_everything():
    """Python's, NumPy's, SciPy's, quimb's and the package's own default source."""
    random.seed(0)
    np.random.seed(0)
    qu.seed_rand(0)
    np.random.default_rng = _repeatable_rng
    _unseeded.clear()
    entry._unseeded.cache_clear()


class _NoSeeds:
    def __next__(self):
        raise AssertionError("quimb drew random numbers without a seed.")


@contextmanager
def only_seeded_draws():
    """The block must give a seed to all that draws, as a user's script must."""
    seed_everything()
    qu.gen.rand._RG_HANDLER.seeds = _NoSeeds()  # until a call passes a seed
    python_state = random.getstate()
    numpy_draw = np.random.RandomState(0).random()
    yield
    assert random.getstate() == python_state, "Python's random has no seed."
    assert np.random.random() == numpy_draw, "np.random has no seed."
    for rng, state in _unseeded:
        assert rng.bit_generator.state == state, "A generator has no seed."
