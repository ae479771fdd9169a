"""Contraction of a gate with two neighbouring tensors, which are then split again.

::

         |   |                |     |
        [ gate ]             [ gate  ]                 |   |
         |   |        ->      |     |         ->     ==A'--B'==
       ==A---B==         ==Q--R-----R--Q==

Only the small factors R of their QR decompositions are contracted with the gate.
The new tensors are linear in the old ones, so no weight of the environment is inverted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from autoray import get_namespace
from quimb.tensor import Tensor, rand_uuid, tensor_contract

from ..numerics.backend import Array, common_floats, convert, eps
from ..numerics.linalg import r_factor, svd
from ..numerics.matrices import dagger, identity, with_identity
from ..numerics.split import NO_PADDING, Truncation, split_exactly, tail_weight
from ..numerics.tracing import check_eager, is_traced, requires_grad, stop_gradient
from .legs import Group, fuse


@dataclass(frozen=True)
class Half:
    """One of the two tensors: its legs into the gate, those out of it, and the rest."""

    tensor: Tensor
    inputs: Group
    outputs: Group
    others: Group
    weights: list[Tensor]


@dataclass(frozen=True)
class Resplit:
    """Arrays ``[others, outputs, bond]``, any gauge between them, and the loss."""

    arrays: tuple[Array, Array]
    gauge: Array | None
    discarded: Any


def resplit(
    halves: Sequence[Half],
    gate: Tensor,
    bonds: Group,
    truncation: Truncation,
    keep_gauge: bool,
) -> Resplit:
    """Apply the gate. With ``keep_gauge`` the singular values are kept apart."""
    first, second = halves
    *data, G = common_floats([first.tensor.data, second.tensor.data, gate.data], "tn")
    G = fuse(G, gate.inds, (first.outputs, second.outputs, first.inputs, second.inputs))
    # The gradient of a factorisation is wrong at low rank, but that of a product is
    # not.
    by_products = any(map(requires_grad, data)) and not (
        keep_gauge or truncation.cutoff
    )
    blocks = [
        fuse(x, h.tensor.inds, (h.others, h.inputs, bonds))
        for x, h in zip(data, halves)
    ]
    full = min(
        min(len(x), x.shape[1] * x.shape[2]) * d for x, d in zip(blocks, G.shape)
    )
    if by_products and full <= (truncation.max_bond or full):
        bases, cores = zip(*(with_identity(x.reshape(len(x), -1)) for x in blocks))
        left, right = with_identity(_gated(G, *cores))
        return Resplit(_expanded(bases, left, right), None, 0.0)

    sizes = [_largest(x) for x in blocks]
    matrices = [x.reshape(len(x), -1) / size for x, size in zip(blocks, sizes)]
    bases, cores = zip(*(split_exactly(M, NO_PADDING) for M in matrices))
    factors = [_weight_on(stop_gradient(Q), h) for Q, h in zip(bases, halves)]
    left, s, right, discarded = _truncated(_gated(G, *cores), factors, truncation)
    root = sizes[0] ** 0.5 * sizes[1] ** 0.5
    if keep_gauge:
        norm = _largest((s @ s) ** 0.5)
        root, gauge = root * norm**0.5, s / norm
    else:
        root, gauge = root * s**0.5, None
    return Resplit(_expanded(bases, left * root, (right.T * root).T), gauge, discarded)


def _largest(x: Array) -> Array:
    """The largest magnitude, without a gradient, or 1 if all entries are zero."""
    size = abs(stop_gradient(x)).max()
    return get_namespace(x).where(size > 0, size, 1)


def _gated(G: Array, first: Array, second: Array) -> Array:
    """The gate on two cores ``[r, (in, bond)]``, as ``[(r, out), (r', out')]``."""
    out1, out2, in1, in2 = G.shape
    pair = first.reshape(len(first) * in1, -1) @ second.reshape(len(second) * in2, -1).T
    pair = fuse(pair.reshape(len(first), in1, len(second), in2), "aibj", ("ij", "ab"))
    theta = (G.reshape(out1 * out2, -1) @ pair).reshape(out1, out2, len(first), -1)
    return fuse(theta, "ijab", ("ai", "bj"))


def _expanded(bases: Sequence[Array], left: Array, right: Array) -> tuple[Array, Array]:
    first, second = (
        Q @ x.reshape(Q.shape[1], -1) for Q, x in zip(bases, (left, right.T))
    )
    return first.reshape(len(first), -1, len(right)), second.reshape(
        len(second), -1, len(right)
    )


def _weight_on(Q: Array, half: Half) -> Array:
    """The environment's weight on the columns of Q, as a square matrix."""
    if not half.weights:
        return identity(Q.shape[1], Q)
    column = rand_uuid()
    shape = [*map(half.tensor.ind_size, half.others), -1]
    tensor = Tensor(Q.reshape(shape), (*half.others, column))
    for weight in half.weights:
        W = Tensor(convert(weight.data, Q), weight.inds)
        tensor = tensor_contract(tensor, W, preserve_tensor=True)
    rows = [name for name in tensor.inds if name != column]
    return r_factor(fuse(tensor.data, tensor.inds, (rows, (column,))))


def _truncated(
    theta: Array, factors: Sequence[Array], truncation: Truncation
) -> tuple[Array, Array, Array, Any]:
    """``theta ≈ left · s · right``, the best such form once both sides are weighted."""

    def weighted(W: Array, M: Array) -> Array:
        return (W @ M.reshape(W.shape[1], -1)).reshape(-1, M.shape[1])

    on_left, on_right = weighted(factors[0], theta), weighted(factors[1], theta.T).T
    both = weighted(factors[0], on_right)
    U, s, Vh = svd(stop_gradient(both))
    xp = get_namespace(s)
    if is_traced(s):
        if truncation.cutoff:
            check_eager(s, "A bond that is set by cutoff")
        rank = min(len(s), truncation.max_bond or len(s))
        discarded = s[rank:] @ s[rank:] / _largest(s @ s)
    else:
        rank = truncation.rank(stop_gradient(both), s)
        discarded = tail_weight(s, rank)
    s = s[:rank]
    inverse = 1 / xp.where(s > 16 * eps(s) * s[0], s, math.inf)
    Uh, V = inverse[:, None] * dagger(U[:, :rank]), dagger(Vh[:rank]) * inverse
    left, right = on_right @ V, Uh @ on_left
    if requires_grad(both):  # count the kept block's gradient once, not twice
        right = right - (Uh @ (both - stop_gradient(both)) @ V * s) @ stop_gradient(
            right
        )
    return left, s, right, discarded
