"""Contraction of a gate with two neighbouring tensors, which are then split again.

::

        |   |                 |   |
       [ gate]               [ gate]                |   |
        |   |       ->        |   |         ->    ==A---B==
      ==A---B==          ==Q--R---R--Q==

Only the small factors R of their QR decompositions are contracted with the gate.
The new tensors are linear in the old ones, so no weight of the environment is inverted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from autoray import get_namespace
from quimb.tensor import Tensor, rand_uuid

from ...numerics.backend import Array, common_floats, convert
from ...numerics.linalg import r_factor, svd
from ...numerics.matrices import dagger, identity, with_identity
from ...numerics.scale import with_norm
from ...numerics.split import (
    NO_PADDING,
    Truncation,
    in_one_gauge,
    pseudo_inverse,
    split_exactly,
    tail_weight,
    with_subspace_gradient,
)
from ...numerics.tracing import check_eager, is_traced, requires_grad, stop_gradient
from ..legs import Group
from ..tensors import fuse


@dataclass(frozen=True)
class Half:
    """One of the two tensors: its legs into the gate, its new legs, and its other legs.

    ``weigh`` attaches the environment's weights to a tensor with the legs ``others``.
    ``factor`` is the R of the weighted tensor's QR, as ``[r, (inputs, bonds)]``, or
    None if R is not known yet.
    """

    tensor: Tensor
    inputs: Group
    outputs: Group
    others: Group
    weigh: Callable[[Tensor], Tensor] | None
    factor: Array | None


@dataclass(frozen=True)
class Resplit:
    """Arrays ``[others, outputs, bond]``, any gauge between them, and the loss.

    ``exponent`` is for quimb, if one array could not hold the norm.
    """

    arrays: Sequence[Array]
    gauge: Array | None
    discarded: Any
    exponent: float = 0.0


def resplit(
    halves: Sequence[Half],
    gate: Tensor,
    bonds: Group,
    truncation: Truncation,
    keep_gauge: bool,
    absorber: int | None,
) -> Resplit:
    """Apply the gate, and split the result.

    With ``keep_gauge`` the singular values are kept apart. Otherwise they go to the
    half with the number ``absorber`` or, if that is None, to both halves.
    """
    first, second = halves
    *data, G = common_floats([first.tensor.data, second.tensor.data, gate.data], "tn")
    G = fuse(G, gate.inds, (first.outputs, second.outputs, first.inputs, second.inputs))
    matrices = []  # [others, (inputs, bonds)]
    for x, half in zip(data, halves):
        matrices.append(fuse(x, half.tensor.inds, (half.others, half.inputs + bonds)))

    # At low rank the gradient of a factorisation is wrong, but a product's gradient is
    # right.
    exact_bond = min(min(M.shape) * outputs for M, outputs in zip(matrices, G.shape))
    may_truncate = truncation.cutoff or exact_bond > (truncation.max_bond or exact_bond)
    has_gradient = any(map(requires_grad, data))
    if has_gradient and not (keep_gauge or may_truncate):
        bases, cores = zip(*map(with_identity, matrices))
        arrays = _expanded(bases, *with_identity(_gated(G, *cores)))
        if absorber is not None:
            arrays = _with_isometry(arrays, absorber, truncation)
        return Resplit(arrays, None, 0.0)

    scales = [_largest(M) for M in matrices]
    factored = [
        _factored(M, scale, half, has_gradient)
        for M, scale, half in zip(matrices, scales, halves)
    ]
    bases, cores, weights = zip(*factored)
    left, s, right, discarded = _truncated(_gated(G, *cores), weights, truncation)
    if absorber is None:
        # The two tensors share equally any scale that does not go to the gauge.
        share = scales[0] ** 0.5 * scales[1] ** 0.5
        gauge = None
        if keep_gauge:
            norm = _largest((s @ s) ** 0.5)
            share = share * norm**0.5
            gauge = s / norm
        else:
            share = share * s**0.5
        arrays = _expanded(bases, left * share, (right.T * share).T)
        return Resplit(arrays, gauge, discarded)

    arrays = _expanded(bases, left, right)
    arrays[absorber] = arrays[absorber] * s
    if has_gradient or any(W is not None for W in weights):
        arrays = _with_isometry(arrays, absorber, NO_PADDING)
    if is_traced(s):
        arrays[absorber] = arrays[absorber] * scales[0] * scales[1]
        return Resplit(arrays, None, discarded)
    log_norm = sum(math.log(float(scale)) for scale in scales)
    (arrays[absorber],), exponent, _ = with_norm([arrays[absorber]], 0, log_norm)
    return Resplit(arrays, None, discarded, exponent)


def _factored(
    M: Array, scale: Array, half: Half, has_gradient: bool
) -> tuple[Array, Array, Array]:
    """``M / scale = basis @ core``, and the weight on the columns of the basis.

    M is ``[others, (inputs, bonds)]``. The weight is None for an orthonormal basis with
    no environment. Otherwise the weight also corrects for a basis that is not
    orthonormal, which saves a QR.
    """
    M = M / scale
    if half.factor is not None and not has_gradient:
        return M, identity(M.shape[1], M), convert(half.factor, M) / scale
    if half.weigh is None or has_gradient:
        basis, core = split_exactly(M, NO_PADDING)
    else:
        basis, core = with_identity(M)
    return basis, core, _weight_on(stop_gradient(basis), half)


def _with_isometry(
    arrays: list[Array], absorber: int, limits: Truncation
) -> list[Array]:
    """The two arrays ``[others, outputs, bond]``, regauged so that one is an isometry.

    The array with the number ``absorber`` takes the other array's R factor.
    """
    other = arrays[1 - absorber]
    Q, R = split_exactly(other.reshape(-1, other.shape[2]), limits)
    result = [Q.reshape(*other.shape[:2], -1)]
    result.insert(absorber, arrays[absorber] @ R.T)
    return result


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


def _expanded(bases: Sequence[Array], left: Array, right: Array) -> list[Array]:
    """Two arrays ``[others, out, bond]``, from the bases and the split's factors."""
    bond = len(right)
    first = _on_rows(bases[0], left).reshape(len(bases[0]), -1, bond)
    second = _on_rows(bases[1], right.T).reshape(len(bases[1]), -1, bond)
    return [first, second]


def _on_rows(W: Array, M: Array) -> Array:
    """W applied to the leg r of ``M[(r, out), columns]``. None is the identity."""
    if W is None:
        return M
    return (W @ M.reshape(W.shape[1], -1)).reshape(-1, M.shape[1])


def _weight_on(basis: Array, half: Half) -> Array:
    """The environment's weight on the columns of ``basis[others, column]``, if any."""
    if half.weigh is None:
        return None
    column = rand_uuid()
    sizes = dict(zip(half.tensor.inds, half.tensor.data.shape))
    shape = [*(sizes[name] for name in half.others), -1]
    tensor = half.weigh(Tensor(basis.reshape(shape), (*half.others, column)))
    rows = [name for name in tensor.inds if name != column]
    M = fuse(stop_gradient(tensor.data), tensor.inds, (rows, (column,)))
    return convert(r_factor(M) if len(M) > M.shape[1] else M, basis)


def _truncated(
    theta: Array, weights: Sequence[Array], truncation: Truncation
) -> tuple[Array, Array, Array, Any]:
    """``theta ≈ left · s · right``, with the least error under the weights."""
    on_left, on_right = weights
    half_weighted = _on_rows(on_right, theta.T).T
    both = stop_gradient(_on_rows(on_left, half_weighted))
    U, s, Vh = svd(both)
    if is_traced(s):
        if truncation.cutoff:
            check_eager(s, "A bond that is set by cutoff")
        rank = min(len(s), truncation.max_bond or len(s))
        discarded = s[rank:] @ s[rank:] / _largest(s @ s)
    else:
        # In a badly scaled gauge, the squares of s could underflow.
        relative = s if on_left is None else s / (float(s[0]) or 1.0)
        rank = truncation.rank(both, relative)
        discarded = tail_weight(relative, rank)
    U, s, Vh = in_one_gauge(U, s, Vh, rank)
    if on_left is None and on_right is None and not requires_grad(theta):
        return U, s, Vh, discarded
    # With W the left weight, left is W⁻¹ U, and dual is U† W.
    inverse = pseudo_inverse(s)
    left = half_weighted @ dagger(Vh) * inverse
    dual = _on_rows(None if on_left is None else on_left.T, U.conj()).T
    if requires_grad(left):
        left = with_subspace_gradient(stop_gradient(left), dual, left)
    right = inverse[:, None] * (dual @ theta)
    return left, s, right, discarded
