"""The constant term of an MPO, and the sizes of its other terms.

Sites are ``W[l, q, p, r]``, with the operator's two legs q and p. Each index of a bond
stands for one operator on the sites to its left, and one on the sites to its right.
"""

import math
from collections.abc import Iterator, Sequence

from autoray import get_namespace

from ...numerics.backend import Array, eps
from ...numerics.linalg import svd
from ...numerics.matrices import identity, pad, zeros
from ...numerics.scale import normalized
from ...numerics.split import SPLIT_NOISE, Truncation, split
from ...numerics.tracing import requires_grad, stop_gradient
from ..sites import carried_density, mirrored

# For sums of local terms, thermal states and random MPOs, the ratio that
# `has_hidden_terms` measures is below 3. For a projector it doubles every two sites.
_HIDDEN_RATIO = 30


def without_constant(sites: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """``H - c`` and the constant ``c = tr H / tr 1``, both as MPOs.

    Subtracting c would lose digits. Instead each bond gets one more state, which stands
    for identities on all sites to its left. A term leaves that state at its first
    traceless operator.
    """
    xp = get_namespace(sites[0])
    traceless = []
    constant = []
    row = identity(1, sites[0])  # the identities on the left, as a vector on the bond
    for W in sites:
        eye = identity(W.shape[1], W)[None, :, :, None]
        entered = (row @ W.reshape(len(W), -1)).reshape(1, *W.shape[1:])
        trace = xp.sum(entered * eye, axis=(1, 2)) / W.shape[1]
        row, log_norm = normalized(trace)
        constant.append(eye * math.exp(log_norm))
        top = xp.concatenate([constant[-1], entered - eye * trace], axis=3)
        bottom = xp.concatenate([zeros((*W.shape[:3], 1), W), W], axis=3)
        traceless.append(xp.concatenate([top, bottom]))
    traceless[0] = traceless[0][:1]
    traceless[-1] = traceless[-1][..., 1:]
    constant[-1] = constant[-1] * row
    return traceless, constant


def direct_sum(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    """The sites of the sum of two MPOs."""
    xp = get_namespace(first[0])
    sites = []
    for A, B in zip(first, second):
        shifted_B = xp.concatenate([zeros((*B.shape[:3], A.shape[3]), B), B], axis=3)
        sites.append(xp.concatenate([pad(A, shifted_B.shape[3]), shifted_B]))
    sites[0] = xp.sum(sites[0], axis=0, keepdims=True)
    sites[-1] = xp.sum(sites[-1], axis=3, keepdims=True)
    return sites


def has_hidden_terms(sites: Sequence[Array]) -> bool:
    """Whether some terms are far larger than their Frobenius norm shows."""
    sites = [stop_gradient(W) for W in sites]
    for ordered in sites, [mirrored(W) for W in sites[::-1]]:
        logs = [log for _, log in _operator_norms(_orthogonalized(ordered))]
        if max(logs) - logs[-1] > math.log(_HIDDEN_RATIO):
            return True
    return False


def _orthogonalized(sites: Sequence[Array]) -> list[Array]:
    """Sites whose operators on the left are orthogonal, with the identity's norm.

    A bond index that adds no operator is dropped. A QR decomposition would fill its
    place with an arbitrary operator, which can look like a projector.
    """
    xp = get_namespace(sites[0])
    noise = Truncation(cutoff=(SPLIT_NOISE * eps(sites[0])) ** 2)
    result = []
    R = identity(1, sites[0])
    for W in sites:
        _, q, p, r = W.shape
        M = (R @ W.reshape(len(W), -1)).reshape(-1, r)  # [(l, q, p), r]
        # The columns get one size, since a faint column can still be a large term.
        sizes = xp.max(abs(M), axis=0)
        Q, R, _ = split(M / xp.where(sizes > 0, sizes, 1), noise)
        result.append(Q.reshape(-1, q, p, len(R)) * q**0.5)
        R, _ = normalized(R * sizes)
    return result


def balanced(sites: Sequence[Array]) -> list[Array]:
    """The same MPO, with equal norms on the left and the right of each bond index."""
    xp = get_namespace(sites[0])
    constants = [stop_gradient(W) for W in sites]
    left = [norms for norms, _ in _operator_norms(constants)]
    right = [x for x, _ in _operator_norms([mirrored(W) for W in constants[::-1]])]
    result = list(sites)
    for i, (on_left, on_right) in enumerate(zip(left[:-1], right[-2::-1])):
        used = (on_left > 0) & (on_right > 0)
        scale = (xp.where(used, on_right, 1) / xp.where(used, on_left, 1)) ** 0.5
        if any(map(requires_grad, sites)):  # an unused index still has a gradient
            used = xp.ones_like(scale)
        result[i] = result[i] * (scale * used)
        result[i + 1] = result[i + 1] * (used / scale)[:, None, None, None]
    return result


def _operator_norms(sites: Sequence[Array]) -> Iterator[tuple[Array, float]]:
    """After each site, lower bounds on the norms of the operators on its left.

    Each bond's bounds are divided by the largest, whose logarithm is also returned. One
    bound is the root mean square singular value. A second bound is a matrix element
    between product states, which are chosen greedily for each bond index.
    """
    xp = get_namespace(sites[0])
    log_scale = 0.0
    elements = identity(1, sites[0])  # [the index that chose the states, bond index]
    overlaps = elements
    for W in sites:
        _, q, p, r = W.shape
        # For each new index, extend the product states that give the index most weight.
        options = (elements @ W.reshape(len(W), -1)).reshape(-1, q, p, r)
        weights = xp.sum(abs(options) ** 2, axis=(1, 2))
        chosen = options[xp.argmax(weights, axis=0)]  # [r, q, p, r]
        own = xp.moveaxis(chosen.diagonal(0, 0, 3), -1, 0)  # [r, q, p]
        U, _, Vh = svd(own)
        states = (U[..., :1] * Vh[:, :1]).conj().reshape(r, 1, q * p)
        elements = (states @ chosen.reshape(r, q * p, r))[:, 0]
        overlaps = carried_density(overlaps, W) / q
        norms = xp.maximum(abs(elements.diagonal()), abs(overlaps.diagonal()) ** 0.5)
        largest = float(norms.max()) or 1.0
        elements = elements / largest
        overlaps = overlaps / largest / largest
        log_scale += math.log(largest)
        yield norms / largest, log_scale
