"""The entropy by method, and the weight discarded at rank 16, for an isoTNS tensor.

python benchmarks/isotns_tensor.py TENSOR.npz

The file holds ``theta``, of shape (12, 8, 8, 60). It is from the data of J. Wei,
A. Dektor and C. Yang, arXiv:2508.19409, at github.com/yx14/disentangler_opt.
"""

import argparse

import numpy as np
from minimum import lowest_unitary
from reference import entropy, haar, projected_polar, weights
from threadpoolctl import threadpool_limits
from timing import header, row, timed, verdict

import quimb_fastdis as fd

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    theta = np.load(parser.parse_args().path)["theta"]
    stored = theta.transpose(1, 2, 0, 3).reshape(64, 12, 60)
    rng = np.random.default_rng(0)
    least = entropy(lowest_unitary(stored, (8, 8), rng), stored, (8, 8))
    tensors = np.array(
        [np.tensordot(haar(rng, 64, True), stored, 1) for _ in range(20)]
    )
    header("Mean of 20 seeds", "method", "entropy above the minimum, %")
    for method in "fast", "lowdin", "polished", projected_polar:
        name = getattr(method, "__name__", method)
        found = fd.find_disentangler(tensors, (8, 8), method=method, seed=rng)
        row(name, 100 * (entropy(found, tensors, (8, 8)).mean() / least - 1))
    method, results = fd.Converged(rank=16, max_iterations=1000), []
    header("Converged(rank=16, max_iterations=1000)", "seed", "discarded", "seconds")
    with threadpool_limits(1):
        for seed in range(9):
            rng = np.random.default_rng(seed)
            A = np.tensordot(haar(rng, 64, real=True), stored, 1)
            U, seconds = timed(fd.find_disentangler, A, (8, 8), method=method, seed=rng)
            results.append((weights(U, A, (8, 8))[16:].sum(), seconds))
            row(seed, *results[-1])
    discarded, seconds = np.median(results, axis=0)
    row(f"median; 2.7e-6 is {verdict(discarded <= 2.7e-6)}", discarded, seconds)
