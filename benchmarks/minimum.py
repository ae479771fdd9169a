"""The stand-in for a tensor's true minimum."""

import numpy as np
from reference import Dims, entropy, haar

import quimb_fastdis as fd


def lowest_unitary(A: np.ndarray, dims: Dims, rng: np.random.Generator) -> np.ndarray:
    """The best of several descents, from fast and from random starts."""
    k, real = len(A), np.isrealobj(A)
    starts = [None, haar(rng, k, real)]
    if k <= 64:
        starts += [None, "fast", haar(rng, k, real)]
    methods = [fd.Converged(init=start, tol=1e-6) for start in starts]
    found = [fd.find_disentangler(A, dims, method=m, seed=rng) for m in methods]
    return min(found, key=lambda U: entropy(U, A, dims))
