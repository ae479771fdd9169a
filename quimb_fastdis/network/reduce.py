"""Contraction of a region into one array ``A[k, a, b]``, with a and b reduced by QR.

An isometry on a or on b changes no entropy. So the left legs of each tensor are fused
into one leg. If the fused leg is larger than the rest of the tensor, a QR decomposition
replaces it by a smaller leg. The right legs are treated likewise. The tensors are then
contracted in pairs, in the order that `plan` gives, and each result is reduced again.
"""

import math
from collections.abc import Sequence

from quimb.tensor import Tensor

from ..numerics.backend import Array, as_float, common_floats
from ..numerics.checks import check_size
from ..numerics.linalg import r_factor
from ..numerics.scale import unit
from .legs import Group
from .plan import Piece, Plan, plan_merges
from .tensors import fuse

# The names of a piece's fused left and right legs. No user's index has such a name.
_LEFT = "\0left"
_RIGHT = "\0right"


def reduce_region(
    tensors: Sequence[Tensor],
    k_inds: Group,
    left: Group,
    right: Group,
    max_size: int,
    plan: Plan | None = None,
) -> Array:
    """``A[k, a, b]``, up to a factor and to isometries on a and b.

    ``plan`` is the result of `plan_merges`, if the caller has it already.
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

    plan = plan or plan_merges(tensors, k_inds, left, right, max_size)
    plan.check_size(max_size)
    shapes = plan.shapes
    pieces = plan.pieces
    data = common_floats([t.data for t in tensors], "tn")
    arrays = {}
    for n, t in enumerate(tensors):
        a = [name for name in t.inds if name in on_left]
        b = [name for name in t.inds if name in on_right]
        z = fuse(unit(data[n]), t.inds, (list(shapes[n].legs), a, b))
        if pieces[n] is not shapes[n]:
            z = _reduced(z)
        arrays[n] = z.reshape(*shapes[n].legs.values(), *z.shape[1:])
    for new, (m, n) in enumerate(plan.merges, len(tensors)):
        z = _merged(arrays.pop(m), pieces[m], arrays.pop(n), pieces[n])
        z = unit(_reduced(z))
        arrays[new] = z.reshape(*pieces[new].legs.values(), *z.shape[1:])
    (A,) = arrays.values()
    return fuse(A, [*pieces[-1].legs, _LEFT, _RIGHT], (k_inds, [_LEFT], [_RIGHT]))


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
