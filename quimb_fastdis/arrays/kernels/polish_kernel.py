"""`refine.polish.polish` on the quartic form of the purity, compiled.

The density matrix is that of the side (i, a). A tensor of extreme norm is declined.
"""

import math
from typing import Any

import numpy as np

from .compiling import Kernel, helper, inlined
from .small_matrices import (
    Matrix,
    combine,
    eigenvalues_of_bands,
    overlaps,
    polar,
    tridiagonalize,
)

# The three unitaries among which the kernel chooses.
_START = 0
_IDENTITY = 1
_POLISHED = 2


@helper
def _weights(U: Matrix, chi1: int, W: Matrix) -> None:
    """``W[(i, i'), (k, l)]``, the weight of ``A_k A_l†`` in block (i, i') of rho."""
    k = len(U)
    chi2 = k // chi1
    for i in range(chi1):
        for p in range(chi1):
            for x in range(k):
                for y in range(k):
                    total = 0 * U[0, 0]
                    for j in range(chi2):
                        total += U[i * chi2 + j, x] * U[p * chi2 + j, y].conjugate()
                    W[i * chi1 + p, x * k + y] = total


@helper
def _renyi_2(U: Matrix, chi1: int, form: Any) -> float:
    """The Rényi-2 entropy after U. F gets the purity's gradient with respect to W."""
    coefficients, W, F, spare = form
    _weights(U, chi1, W)
    overlaps(W, coefficients, F, spare)
    purity = 0.0
    for p in range(len(W)):
        for x in range(W.shape[1]):
            purity += (F[p, x] * W[p, x].conjugate()).real
    return abs(math.log(purity))


@inlined
def _polar_steps(
    U: Matrix, chi1: int, form: Any, space: Any, costs: Matrix, rule: Any
) -> tuple[int, int]:
    """`polish.polar_steps` on U, in place.

    Returns the number of steps, and 1 if they ran out, 0 if not or -1 on a failure.
    """
    F = form[2]
    E, rotation, trial, mask = space
    tol, noise, steps_ahead = rule
    k = len(U)
    chi2 = k // chi1
    costs[0] = _renyi_2(U, chi1, form)
    last_gain = 0.0
    for step in range(len(costs) - 1):
        # If the gradient has low rank, its nearest unitary is not unique. Adding a tiny
        # multiple of U settles that, and does not change a gradient of full rank.
        floor = 1e-15 * math.exp(-costs[step])
        for i in range(chi1):  # E is the purity's gradient
            for j in range(chi2):
                row = i * chi2 + j
                for x in range(k):
                    total = 0 * U[0, 0]
                    for p in range(chi1):
                        for y in range(k):
                            total += F[i * chi1 + p, x * k + y] * U[p * chi2 + j, y]
                    E[row, x] = mask[row, x] * total + floor * U[row, x]
        if not polar(E, rotation, trial):
            return step, -1
        cost = _renyi_2(trial, chi1, form)
        costs[step + 1] = cost
        gain = costs[step] - cost
        if not gain > 0:
            return step, 0
        _copy(trial, U)
        shrinkage = max(last_gain - gain, gain / steps_ahead)
        if not (gain > noise and gain * gain > tol * cost * shrinkage):
            return step + 1, 0
        last_gain = gain
    return len(costs) - 1, 1


@helper
def _copy(source: Matrix, target: Matrix) -> None:
    for p in range(len(source)):
        for x in range(source.shape[1]):
            target[p, x] = source[p, x]


@inlined
def _von_neumann(U: Matrix, chi1: int, blocks: Matrix, W: Matrix, space: Any) -> float:
    """The von Neumann entropy after U, or NaN on a failure."""
    density, block, work, bands, spare = space
    size = len(density)
    a = size // chi1
    _weights(U, chi1, W)
    for i in range(chi1):
        for p in range(i + 1):
            combine(W[i * chi1 + p], blocks, block, spare)
            for x in range(a):
                for y in range(a):
                    density[i * a + x, p * a + y] = block[x * a + y]
    tridiagonalize(density, size, bands, work)
    if not eigenvalues_of_bands(bands, size):
        return math.nan
    entropy = 0.0
    for x in range(size):
        if bands[0, x] > 0:
            entropy -= bands[0, x] * math.log(bands[0, x])
    return entropy


@Kernel
def polished_unitaries(
    tensors: Matrix,
    U: Matrix,
    costs: Matrix,
    outcomes: Matrix,
    eye: Matrix,
    mask: Matrix,
    chi1: int,
    rule: tuple[float, float, float],
) -> int:
    """Polish the starts ``U[n, (i, j), k]`` of ``tensors[n, k, a, b]`` in place.

    Returns the number of declined tensors. ``costs`` gets the Rényi-2 entropies by
    step, and ``outcomes`` gets the results of `_polar_steps`. ``eye`` is the gate that
    does nothing. ``rule`` holds the tolerance, the noise and `MOST_STEPS_AHEAD`.
    ``mask`` is 0 where a charge forbids an entry. Jacobi's rotations keep such zeros
    exact.
    """
    count, k, a, b = tensors.shape
    dtype = U.dtype
    noise = rule[1]
    stacked = tensors.reshape(count, k * a, b)

    # The purity is a quartic form in U, with the coefficients tr(A_k A_l† A_m A_n†).
    products = np.empty((k * a, k * a), dtype)
    blocks = np.empty((k * k, a * a), dtype)
    coefficients = np.empty((k * k, k * k), dtype)
    W = np.empty((chi1 * chi1, k * k), dtype)
    F = np.empty((chi1 * chi1, k * k), dtype)
    spare = np.empty(2 * max(k * a * b, blocks.size, k**4), np.float64)
    form = coefficients, W, F, spare

    # The work space of `_polar_steps` and of `_von_neumann`.
    gates = np.empty((4, k, k), dtype)
    space = gates[0], gates[1], gates[2], mask
    moving = gates[3]
    its_costs = np.empty(costs.shape[1], np.float64)
    spectrum = (
        np.empty((chi1 * a, chi1 * a), dtype),
        np.empty(a * a, dtype),
        np.empty((2, chi1 * a), dtype),
        np.empty((2, chi1 * a), np.float64),
        spare,
    )

    # The three candidates, and lower bounds on their von Neumann entropies.
    candidates = np.empty((3, k, k), dtype)
    bounds = np.empty(3, np.float64)
    _copy(eye, candidates[_IDENTITY])
    bounds[_POLISHED] = 0.0

    declined = count
    for n in range(count):
        overlaps(stacked[n], stacked[n], products, spare)
        norm2 = 0.0
        for x in range(k * a):
            norm2 += products[x, x].real
        if not 1e-200 < norm2 < 1e200:  # also true for NaN
            continue
        for x in range(k):
            for y in range(k):
                for p in range(a):
                    for q in range(a):
                        entry = products[x * a + p, y * a + q]
                        blocks[x * k + y, p * a + q] = entry * (1 / norm2)
        overlaps(blocks, blocks, coefficients, spare)

        # Polish the start. Polish the identity too if its entropy is below the start's.
        _copy(U[n], candidates[_START])
        bounds[_IDENTITY] = _renyi_2(eye, chi1, form)
        steps = 0
        status = 0
        for origin in range(_POLISHED):
            if origin == _IDENTITY:
                is_promising = bounds[_IDENTITY] < bounds[_START] + noise
                if status < 0 or not is_promising:
                    break
            _copy(candidates[origin], moving)
            taken, its_status = _polar_steps(moving, chi1, form, space, its_costs, rule)
            bounds[origin] = its_costs[0]
            wins = its_costs[taken] < costs[n, steps] + noise
            if origin == _START or its_status < 0 or wins:
                _copy(moving, candidates[_POLISHED])
                steps = taken
                status = its_status
                for x in range(taken + 1):
                    costs[n, x] = its_costs[x]

        # Keep the candidate of least von Neumann entropy. The identity wins a tie.
        best = _POLISHED
        reached = math.inf
        for rival, margin in ((_POLISHED, 0.0), (_START, noise), (_IDENTITY, -noise)):
            if reached >= bounds[rival] - noise:
                entropy = _von_neumann(candidates[rival], chi1, blocks, W, spectrum)
                if not entropy >= reached - margin:  # also true for NaN
                    best = rival
                    reached = entropy
        if status >= 0 and not math.isnan(reached):
            _copy(candidates[best], U[n])
            if best != _POLISHED:  # the record ends with the result's Rényi-2 entropy
                costs[n, steps] = bounds[best]
            outcomes[n, 0] = steps
            outcomes[n, 1] = status
            declined -= 1
    return declined
