"""Contraction of a region into one array ``A[k, a, b]``, with a and b reduced by QR.

An isometry on a or on b changes no entropy. So the left legs of each tensor are fused
into one leg. If the fused leg is larger than the rest of the tensor, a QR decomposition
replaces it by a smaller leg. The right legs are treated likewise. The tensors are then
contracted in pairs, in the order that `plan` gives, and each result is reduced again.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

from quimb.tensor import Tensor

from ..numerics.backend import Array, as_float, common_floats
from ..numerics.checks import check_size
from ..numerics.linalg import r_factor
from ..numerics.scale import normalized, unit
from ..numerics.tracing import is_traced, stop_gradient
from .balance import balanced, has_cancelled
from .legs import Group
from .plan import Piece, Plan, plan_merges
from .tensors import fuse, without_unit_legs

# The names of a piece's fused left and right legs. No user's index has such a name.
_LEFT = "\0left"
_RIGHT = "\0right"

# Pieces that the caller wants, each under the set of its bonds to the rest of the
# region. A piece that the plan meets takes the place of None.
Branches: TypeAlias = dict[frozenset[str], Tensor | None]


def reduce_region(
    tensors: Sequence[Tensor],
    k_inds: Group,
    left: Group,
    right: Group,
    max_size: int,
    plan: Plan | None = None,
    branches: Branches | None = None,
) -> Array:
    """``A[k, a, b]``, up to a factor and to isometries on a and b.

    ``plan`` is the result of `plan_merges`, if the caller has it already. The
    tensors must then have no legs of size 1. A piece in ``branches`` has one new leg for
    all its left and right legs, and then its bonds.
    """
    for t in tensors:
        check_size(math.prod(t.data.shape), max_size, "The region")
    on_left = set(left)
    on_right = set(right)
    if len(tensors) == 1:
        (t,) = tensors
        a = [name for name in t.inds if name in on_left]
        b = [name for name in t.inds if name in on_right]
        return fuse(as_float(t.data, "tn"), t.inds, (k_inds, a, b))

    if plan is None:
        tensors = [without_unit_legs(t, k_inds) for t in tensors]
        plan = plan_merges(tensors, k_inds, left, right, max_size)
    plan.check_size(max_size)
    data = common_floats([t.data for t in tensors], "tn")
    inds = [t.inds for t in tensors]
    A = _follow(plan, data, inds, on_left, on_right, branches or {}, may_stop=True)
    if A is None:
        data = [t.data for t in balanced(list(map(Tensor, data, inds)))]
        A = _follow(plan, data, inds, on_left, on_right, {})
    return fuse(A, [*plan.pieces[-1].legs, _LEFT, _RIGHT], (k_inds, [_LEFT], [_RIGHT]))


def _follow(
    plan: Plan,
    data: Sequence[Array],
    inds: Sequence[Group],
    left: set[str],
    right: set[str],
    branches: Branches,
    may_stop: bool = False,
) -> Array | None:
    """The plan's last piece. With ``may_stop``, None if the bonds need balancing."""
    pieces = plan.pieces
    arrays = {}

    def store(n: int, z: Array) -> None:
        """Keep ``z[legs, left, right]``, with an axis for each of its legs."""
        legs = pieces[n].legs
        arrays[n] = z.reshape(*legs.values(), *z.shape[1:])
        if branches and frozenset(legs) in branches:
            weight = stop_gradient(z).reshape(len(z), -1).T.reshape(-1, *legs.values())
            branches[frozenset(legs)] = Tensor(weight, (f"\0{n}", *legs))

    for n, (x, names) in enumerate(zip(data, inds)):
        a = [name for name in names if name in left]
        b = [name for name in names if name in right]
        z = fuse(unit(x), names, (list(plan.shapes[n].legs), a, b))
        store(n, z if pieces[n] is plan.shapes[n] else _reduced(z))
    for new, (m, n) in enumerate(plan.merges, len(data)):
        z = _reduced(_merged(arrays.pop(m), pieces[m], arrays.pop(n), pieces[n]))
        if is_traced(z):
            z = unit(z)
        else:
            z, log_norm = normalized(z, "The network")
            if may_stop and has_cancelled(log_norm, z):
                return None
        store(new, z)
    (A,) = arrays.values()
    return A


def _merged(x: Array, first: Piece, y: Array, second: Piece) -> Array:
    """The contraction of two pieces, as ``[their other legs, left, right]``."""
    shared = [name for name in first.legs if name in second.legs]
    only_x = [name for name in first.legs if name not in shared]
    only_y = [name for name in second.legs if name not in shared]
    x = fuse(x, [*first.legs, _LEFT, _RIGHT], ([*only_x, _LEFT, _RIGHT], shared))
    y = fuse(y, [*second.legs, _LEFT, _RIGHT], (shared, [*only_y, _LEFT, _RIGHT]))
    size_x = math.prod([first.legs[name] for name in only_x])
    z = (x @ y).reshape(size_x, first.left, first.right, -1, second.left, second.right)
    return fuse(z, "xabyAB", ("xy", "aA", "bB"))


def _reduced(z: Array) -> Array:
    """``z[legs, left, right]``, with its left and then its right leg reduced by QR."""
    z = _cut_last(z.swapaxes(1, 2))  # [legs, right, left]
    return _cut_last(z.swapaxes(1, 2))


def _cut_last(z: Array) -> Array:
    """z, with its last axis reduced by QR to at most the size of the other two."""
    rest = z.shape[0] * z.shape[1]
    if z.shape[2] <= rest:
        return z
    R = r_factor(z.reshape(rest, -1).T)
    return R.T.reshape(*z.shape[:2], rest)
