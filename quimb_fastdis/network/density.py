"""The spectrum of one side of a cut, from its density matrix.

Contracting a network with its conjugate can be far cheaper than the QR decompositions
of `reduce`. But it squares the condition number of every gauge, so the rounding error
is estimated along the way.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from quimb.tensor import Tensor, TensorNetwork

from ..numerics.backend import Array, common_floats, eps
from ..numerics.labelled import fuse
from ..numerics.linalg import eigvalsh
from ..numerics.matrices import dagger
from ..numerics.scale import normalized
from ..numerics.tracing import is_traced, requires_grad
from .algebra import r_tensor
from .graph import connected_parts
from .legs import Group
from .plan import Plan, plan_merges, plan_with_bra, searched_plan
from .reduce import reduced_tensor

# In a good gauge the estimated error is about one eps. This many eps correspond to a
# gauge whose condition number is about 400.
_USUAL_NOISE = 1000

# A weight is resolved if it is this many times the rounding error.
_RESOLVED = 1000


class Spectrum(NamedTuple):
    """Weights with the sum 1, largest first, and their estimated absolute error."""

    weights: Array
    noise: float

    def is_accurate(self, needs_tail: bool) -> bool:
        """Whether the error is usual. With ``needs_tail``, the least weight counts."""
        if needs_tail and not _RESOLVED * self.noise < float(self.weights[-1]):
            return False
        return self.noise < _USUAL_NOISE * eps(self.weights)


class _Part(NamedTuple):
    """Connected tensors whose open legs are all on one side, and their other bonds."""

    tensors: list[Tensor]
    legs: Group
    bonds: Group
    plan: Plan


class _Side(NamedTuple):
    """The parts to reduce by QR, the other open legs, and the number of states."""

    parts: list[_Part]
    legs: Group
    size: int

    @property
    def work(self) -> int:
        """The multiplications that reduce the parts and diagonalise the density."""
        return sum(part.plan.work for part in self.parts) + self.size**3


def spectrum_from_density(
    tensors: Sequence[Tensor], left: Group, right: Group, rival: Plan, max_size: int
) -> Spectrum | None:
    """The spectrum of the cut, or None if the ``rival`` plan of QR steps is better."""
    arrays = common_floats([t.data for t in tensors], "tn")
    if any(requires_grad(x) or is_traced(x) for x in arrays):
        return None
    tensors = [Tensor(x, t.inds) for x, t in zip(arrays, tensors)]
    present = {name for t in tensors for name in t.inds}  # legs of size 1 are gone
    left = tuple(name for name in left if name in present)
    right = tuple(name for name in right if name in present)
    sides = _side(tensors, left, right, max_size), _side(tensors, right, left, max_size)
    side = min(sides, key=lambda side: side.work)

    def is_better(work: int) -> bool:
        return 2 * (side.work + work) < rival.work or rival.largest > max_size

    if side.size**2 > max_size or not is_better(0):
        return None
    ket, legs = _with_reduced_parts(tensors, side, max_size)
    order = rival
    if side.parts:
        traced = set(left + right).difference(legs)
        order = plan_merges(ket, (), legs, traced, max_size)

    ends = Counter(name for t in ket for name in t.inds)
    in_bra = {name: f"\0{name}" for name in ends if ends[name] == 2 or name in legs}
    bra = [Tensor(t.data.conj(), [in_bra.get(n, n) for n in t.inds]) for t in ket]
    both = [*ket, *bra]
    plan = plan_with_bra(order, both)
    if plan.is_dear(max_size) and rival.is_dear(max_size):
        plan = searched_plan(plan, max_size)
    if plan.largest > max_size or not is_better(plan.work):
        return None

    result, error = _contracted(both, plan)
    groups = legs, [in_bra[name] for name in legs]
    density = fuse(result, list(plan.pieces[-1].legs), groups)
    # The two triangles were summed in different orders, so their difference shows some
    # rounding errors too. It misses the errors of a real diagonal.
    error = max(error, float(abs(density - dagger(density)).max()))
    weights = abs(eigvalsh(density + dagger(density))) / 2
    total = float(weights.sum())
    if not total:  # the QR steps report a network that is zero
        return None
    return Spectrum(weights / total, error / total)


def _side(tensors: list[Tensor], own: Group, other: Group, max_size: int) -> _Side:
    """One side of the cut, in which each part has no more states than its bonds."""
    sizes = {name: size for t in tensors for name, size in zip(t.inds, t.shape)}
    tn = TensorNetwork(
        [t for t in tensors if set(t.inds).isdisjoint(other)], virtual=True
    )
    parts = []
    for tids in connected_parts(tn, tn.tensor_map, tn.tensor_map):
        group = [tn.tensor_map[tid] for tid in tids]
        ends = Counter(name for t in group for name in t.inds)
        legs = tuple(name for name in own if name in ends)
        bonds = tuple(name for name in ends if ends[name] == 1 and name not in legs)
        states = math.prod(sizes[name] for name in bonds)
        if states < math.prod(sizes[name] for name in legs) and states**2 <= max_size:
            plan = plan_merges(group, bonds, legs, (), max_size)
            if plan.largest <= max_size:
                parts.append(_Part(group, legs, bonds, plan))
    in_parts = {name for part in parts for name in part.legs}
    legs = tuple(name for name in own if name not in in_parts)
    names = [*legs, *(name for part in parts for name in part.bonds)]
    return _Side(parts, legs, math.prod(sizes[name] for name in names))


def _with_reduced_parts(
    tensors: list[Tensor], side: _Side, max_size: int
) -> tuple[list[Tensor], Group]:
    """The tensors with an R factor in place of each part, and the side's open legs."""
    replaced = {id(t) for part in side.parts for t in part.tensors}
    result = [t for t in tensors if id(t) not in replaced]
    legs = side.legs
    for part in side.parts:
        whole, _, _ = reduced_tensor(
            part.tensors, part.bonds, part.legs, (), max_size, part.plan
        )
        result.append(Tensor(*r_tensor(whole, part.bonds)))
        legs += result[-1].inds[:1]
    return result, legs


def _contracted(tensors: list[Tensor], plan: Plan) -> tuple[Array, float]:
    """The product of the tensors with norm 1, and an estimate of its rounding error.

    A rounding error points in a random direction. Summed over n states with a tensor of
    norm 1, it shrinks by √n. If the product itself shrinks by more, as where X meets
    X⁻¹, the relative error grows by the ratio.
    """
    arrays = {n: normalized(t.data, "The network")[0] for n, t in enumerate(tensors)}
    noise = eps(arrays[0])
    errors = dict.fromkeys(arrays, noise)
    largest_error = noise
    for new, (m, n) in enumerate(plan.merges, len(tensors)):
        first = list(plan.pieces[m].legs)
        second = list(plan.pieces[n].legs)
        shared = [name for name in first if name in second]
        x = fuse(arrays.pop(m), first, ([a for a in first if a not in shared], shared))
        y = fuse(
            arrays.pop(n), second, (shared, [a for a in second if a not in shared])
        )
        product, log_norm = normalized(x @ y)
        arrays[new] = product.reshape(tuple(plan.pieces[new].legs.values()))
        growth = math.exp(min(-log_norm, 100)) / len(y) ** 0.5
        inherited = growth * max(errors.pop(m), errors.pop(n))
        errors[new] = min(max(inherited, noise), 1.0)
        # Later contractions may not damp the error, so keep the maximum.
        largest_error = max(largest_error, errors[new])
    (result,) = arrays.values()
    return result, largest_error
