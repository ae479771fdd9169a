"""Contraction of a gate with two neighbouring tensors, which are then split again.

::

        |   |                 |   |
       [ gate]               [ gate]                |   |
        |   |       ->        |   |         ->    ==A---B==
      ==A---B==          ==Q--R---R--Q==

Only the small factors R of their QR decompositions are contracted with the gate.
The new tensors are linear in the old ones, so no weight of the environment is inverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from autoray import get_namespace
from quimb.tensor import Tensor, rand_uuid, tensor_contract

from ..numerics.backend import Array, common_floats, convert
from ..numerics.linalg import r_factor, svd
from ..numerics.matrices import dagger, identity, with_identity
from ..numerics.split import (
    NO_PADDING,
    Truncation,
    in_one_gauge,
    pseudo_inverse,
    split_exactly,
    tail_weight,
    with_subspace_gradient,
)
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
    matrices = []  # [others, (inputs, bonds)]
    for x, half in zip(data, halves):
        matrices.append(fuse(x, half.tensor.inds, (half.others, half.inputs + bonds)))

    # The gradient of a factorisation is wrong at low rank. That of a product is not.
    exact_bond = min(min(M.shape) * outputs for M, outputs in zip(matrices, G.shape))
    may_truncate = truncation.cutoff or exact_bond > (truncation.max_bond or exact_bond)
    if any(map(requires_grad, data)) and not (keep_gauge or may_truncate):
        bases, cores = zip(*map(with_identity, matrices))
        left, right = with_identity(_gated(G, *cores))
        return Resplit(_expanded(bases, left, right), None, 0.0)

    scales = [_largest(M) for M in matrices]
    matrices = [M / scale for M, scale in zip(matrices, scales)]
    bases, cores = zip(*(split_exactly(M, NO_PADDING) for M in matrices))
    weights = [_weight_on(stop_gradient(Q), half) for Q, half in zip(bases, halves)]
    left, s, right, discarded = _truncated(_gated(G, *cores), weights, truncation)

    # The two tensors share equally all that does not go to the gauge.
    share = scales[0] ** 0.5 * scales[1] ** 0.5
    if keep_gauge:
        norm = _largest((s @ s) ** 0.5)
        share = share * norm**0.5
        gauge = s / norm
    else:
        share = share * s**0.5
        gauge = None
    arrays = _expanded(bases, left * share, (right.T * share).T)
    return Resplit(arrays, gauge, discarded)


def _largest(x: Array) -> Array:
    """The largest magnitude, without a gradient, or 1 if all entries are zero."""
    size = abs(stop_gradient(x)).max()
    return get_namespace(x).where(size > 0, size, 1)


def _gated(G: Array, first: Array, second: Array) -> Array:
    """The gate on two cores ``[r, (in, bond)]``, as ``[(r, out), (r', out')]``."""
    out1, out2, in1, in2 = G.shape
    r1 = len(first)
    r2 = len(second)
    pair = first.reshape(r1 * in1, -1) @ second.reshape(r2 * in2, -1).T
    pair = fuse(pair.reshape(r1, in1, r2, in2), "aibj", ("ij", "ab"))
    theta = (G.reshape(out1 * out2, -1) @ pair).reshape(out1, out2, r1, r2)
    return fuse(theta, "ijab", ("ai", "bj"))


def _expanded(bases: Sequence[Array], left: Array, right: Array) -> tuple[Array, Array]:
    """Arrays ``[others, out, bond]``, from ``[(r, out), bond]`` and its counterpart."""
    bond = len(right)
    first = _on_rows(bases[0], left).reshape(len(bases[0]), -1, bond)
    second = _on_rows(bases[1], right.T).reshape(len(bases[1]), -1, bond)
    return first, second


def _on_rows(W: Array, M: Array) -> Array:
    """W applied to the leg r of ``M[(r, out), columns]``."""
    return (W @ M.reshape(W.shape[1], -1)).reshape(-1, M.shape[1])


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
    theta: Array, weights: Sequence[Array], truncation: Truncation
) -> tuple[Array, Array, Array, Any]:
    """``theta ≈ left · s · right``, the best such form once both sides are weighted."""
    on_right = _on_rows(weights[1], theta.T).T
    both = stop_gradient(_on_rows(weights[0], on_right))
    U, s, Vh = svd(both)
    if is_traced(s):
        if truncation.cutoff:
            check_eager(s, "A bond that is set by cutoff")
        rank = min(len(s), truncation.max_bond or len(s))
        discarded = s[rank:] @ s[rank:] / _largest(s @ s)
    else:
        rank = truncation.rank(both, s)
        discarded = tail_weight(s, rank)
    U, s, Vh = in_one_gauge(U, s, Vh, rank)
    inverse = pseudo_inverse(s)
    # With W the left weight, left is W⁻¹ U, and dual is U† W.
    left = on_right @ dagger(Vh) * inverse
    dual = _on_rows(weights[0].T, U.conj()).T
    if requires_grad(left):
        left = with_subspace_gradient(stop_gradient(left), dual, left)
    right = inverse[:, None] * (dual @ theta)
    return left, s, right, discarded
