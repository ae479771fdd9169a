"""Conserved charges: the user's labels, and the blocks of a gate that keeps them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from autoray import get_namespace

from ..numerics.backend import Array, eps
from ..numerics.entry import warn
from ..numerics.linalg import polar
from ..numerics.matrices import Gather, Table

# One integer for each factor of the symmetry group.
Charge: TypeAlias = tuple[int, ...]
LegCharges: TypeAlias = tuple[Charge, ...]
ChargesLike: TypeAlias = Sequence[Any] | Mapping[Any, Sequence[Any]] | None

# A stack of sectors has at most this many places for each state of the gate. One stack
# then serves spins and Hubbard sites, which need 1.5 to 2.3.
_MOST_PADDING = 3

# A stack has at most a quarter of the gate's entries, since a factorisation makes
# several copies of it. Up to this many entries, a second stack would cost more.
_SMALL_STACK = 2**16


@dataclass(frozen=True)
class Symmetry:
    """A product of groups Z_n, by their n. A modulus of 0 stands for U(1)."""

    moduli: tuple[int, ...]

    def sum(self, *charges: Charge) -> Charge:
        """The charge of several legs together."""
        totals = [sum(q[n] for q in charges) for n in range(len(self.moduli))]
        return tuple(q % n if n else q for q, n in zip(totals, self.moduli))

    def fused(self, legs: Sequence[LegCharges]) -> LegCharges:
        """The charges of some legs as one, in row-major order."""
        return tuple(self.sum(*states) for states in product(*legs))


_U1 = Symmetry((0,))


def is_auto(charges: ChargesLike) -> bool:
    """Whether the charges are to be read from the state."""
    return isinstance(charges, str) and charges == "auto"


def as_symmetry(name: Any, charges: ChargesLike = ()) -> Symmetry:
    """The group that a name such as ``"U1"``, ``"Z3"`` or ``"U1Z2"`` stands for."""
    if name == "U1":  # the default, on every call
        return _U1
    if not isinstance(name, str) or not re.fullmatch(r"(U1|Z[1-9]\d*)+", name):
        error = ValueError if isinstance(name, str) else TypeError
        raise error(
            'symmetry must be "U1", "Z2", "Z3", ... or a product such as "U1U1" or '
            f'"U1Z2", not {name!r}.'
        )
    if charges is None:
        raise ValueError(
            f"symmetry={name!r} needs charges: one for each basis state of a leg. "
            "symmray's arrays need neither."
        )
    factors = re.findall(r"U1|Z\d+", name)
    return Symmetry(tuple(0 if f == "U1" else int(f[1:]) for f in factors))


def read_charges(
    charges: ChargesLike, symmetry: Symmetry, sizes: Mapping[Any, int]
) -> dict[Any, LegCharges]:
    """The user's charges of some legs, checked. ``sizes`` has each leg's key."""
    labels = {key: _labels(charges, key, size, symmetry) for key, size in sizes.items()}
    _warn_if_labels_coincide(labels.values(), symmetry)
    return {key: tuple(map(symmetry.sum, leg)) for key, leg in labels.items()}


def _warn_if_labels_coincide(legs: Iterable[LegCharges], symmetry: Symmetry) -> None:
    """Warn if the different labels of a leg are all equal modulo the n of a Z_n."""
    for leg in legs:
        for labels, n in zip(zip(*leg), symmetry.moduli):
            if n and len(set(labels)) > 1 and len({q % n for q in labels}) == 1:
                warn(
                    f"The charges {list(labels)} are all {labels[0] % n} modulo {n}, "
                    f"so the gates conserve nothing under Z{n}. Charges add, and do "
                    "not multiply: write the parities +1 and -1 as 0 and 1."
                )
                return


def _labels(charges: Any, key: Any, size: int, symmetry: Symmetry) -> LegCharges:
    """The user's labels for the leg that ``key`` names, before any modulus."""
    name = "charges"
    if is_auto(charges):
        raise ValueError(
            'charges="auto" needs a TeNPy state, since dense arrays have no charges. '
            "Give a list, such as [1, -1]. For an MPS that came from TeNPy, "
            "fd.as_mps(psi, info=info) puts the charges and the symmetry into info."
        )
    if isinstance(charges, Mapping):
        if key not in charges:
            raise ValueError(
                f"charges has no entry for {key!r}. A dict needs one for each leg that "
                "a gate acts on; a list serves them all."
            )
        charges = charges[key]
        name = f"charges[{key!r}]"
    if hasattr(charges, "tolist"):
        charges = charges.tolist()
    if not isinstance(charges, Sequence) or isinstance(charges, str):
        raise TypeError(
            f"{name} must be a list with one charge for each basis state, such as "
            f"[1, -1], not {charges!r}."
        )
    if len(charges) != size:
        raise ValueError(
            f"{name} has {len(charges)} entries, but the leg {key!r} has {size} "
            "states. Give one for each state, and a dict if the legs differ."
        )
    return tuple(_as_charge(q, name, symmetry) for q in charges)


def _as_charge(value: Any, name: str, symmetry: Symmetry) -> Charge:
    parts = value if isinstance(value, tuple | list | np.ndarray) else [value]
    if not all(isinstance(q, int | np.integer) and type(q) is not bool for q in parts):
        raise TypeError(
            f"{name} must hold integers or tuples of them, not {value!r}. For a "
            "half-integer spin, pass 2 Sz."
        )
    if len(parts) != len(symmetry.moduli):
        raise ValueError(
            f"{name} has the charge {value!r}, but the symmetry has "
            f"{len(symmetry.moduli)} factor(s). A charge needs one integer for each, "
            'as (0, 1) for symmetry="U1U1".'
        )
    return tuple(int(q) for q in parts)


class Stack(NamedTuple):
    """Some sectors, each padded to the size of the largest.

    ``states`` picks ``[sector, place]`` from the states of k, followed by one entry for
    the padding. ``entries`` picks ``[sector, place, place]`` from a flat matrix,
    followed by the padding's entry off the diagonal and its entry on the diagonal.
    """

    sectors: list[int]
    states: Gather
    entries: Gather


@dataclass(frozen=True)
class Sectors:
    """The blocks of a gate whose outputs i and j have these charges.

    Its input k has the charges of (i, j), so the blocks lie along its diagonal. No
    table here is much larger than the gate.
    """

    left: LegCharges
    right: LegCharges
    symmetry: Symmetry

    @cached_property
    def charges(self) -> list[Charge]:
        """The total charge of each sector."""
        return sorted(set(self.symmetry.fused([self.left, self.right])))

    @cached_property
    def sector_of_k(self) -> np.ndarray:
        """The number of the sector of each state of k."""
        numbers = {charge: n for n, charge in enumerate(self.charges)}
        of_k = self.symmetry.fused([self.left, self.right])
        return np.array([numbers[charge] for charge in of_k])

    @cached_property
    def members(self) -> Table:
        """``[sector, k]``, which is 1 where the state k is in the sector."""
        return Table(np.arange(len(self.charges))[:, None] == self.sector_of_k)

    @cached_property
    def mask(self) -> Table:
        """1 for the entries of a gate that conserve the charge, and 0 for the rest."""
        return Table(1.0 * (self.sector_of_k[:, None] == self.sector_of_k))

    @cached_property
    def stacks(self) -> list[Stack]:
        """All sectors, in as few stacks as keep the padding small. One is usual."""
        k = len(self.sector_of_k)
        sizes = np.bincount(self.sector_of_k)
        waiting = np.argsort(-sizes, kind="stable").tolist()
        stacks = []
        while waiting:
            size = int(sizes[waiting[0]])
            most_entries = max(k**2 // 4, _SMALL_STACK)
            count = max(1, min(most_entries // size**2, _MOST_PADDING * k // size))
            stacks.append(self._stack(waiting[:count], size))
            waiting = waiting[count:]
        return stacks

    def _stack(self, sectors: list[int], size: int) -> Stack:
        k = len(self.sector_of_k)
        states = np.full((len(sectors), size), k)
        for row, sector in zip(states, sectors):
            own = np.flatnonzero(self.sector_of_k == sector)
            row[: len(own)] = own
        rows = states[:, :, None]
        columns = states[:, None, :]
        is_padding = (rows == k) | (columns == k)
        padding = k * k + np.eye(size, dtype=int)
        entries = np.where(is_padding, padding, rows * k + columns)
        return Stack(sectors, Gather(states), Gather(entries))

    @cached_property
    def _from_stacks(self) -> Gather:
        """Picks a matrix from a zero that is followed by all flat stacks."""
        k = len(self.sector_of_k)
        entries = [stack.entries.positions.values.ravel() for stack in self.stacks]
        targets = np.concatenate(entries)
        sources = np.zeros(k * k + 2, int)
        sources[targets] = 1 + np.arange(len(targets))
        return Gather(sources[: k * k].reshape(k, k))

    def blockwise(
        self, function: Callable[..., Array], M: Array, *vectors: Array
    ) -> Array:
        """A function of each block of ``M[..., k, k]``, with exact zeros between them.

        The function gets a stack of blocks, and the same stack of each ``vector[...,
        k]``. A block is padded by a multiple of the identity, which no factorisation
        mixes with the block. A vector is padded by ones.
        """
        xp = get_namespace(M)
        flat = M.reshape(*M.shape[:-2], -1)
        largest = xp.max(abs(flat), axis=-1, keepdims=True)
        zero = xp.zeros_like(flat[..., :1])
        diagonal = zero + xp.where(largest > 0, largest, 1)
        flat = xp.concatenate([flat, zero, diagonal], axis=-1)
        padded = [
            xp.concatenate([v, xp.ones_like(v[..., :1])], axis=-1) for v in vectors
        ]
        results = [zero]
        for stack in self.stacks:
            found = function(stack.entries(flat), *map(stack.states, padded))
            results.append(found.reshape(*M.shape[:-2], -1))
        return self._from_stacks(xp.concatenate(results, axis=-1))

    @cached_property
    def _selectors(self) -> list[Table]:
        eye = np.eye(len(self.sector_of_k), dtype=bool)
        return [Table(eye[is_member]) for is_member in self.members.values]

    def selectors(self, like: Array) -> list[Array]:
        """For each sector, the matrix P such that the sector's block is ``P M Pᵀ``."""
        return [table.like(like) for table in self._selectors]

    def conserving(self, U: Array, name: str) -> Array:
        """A user's unitary, which must conserve the charge, with exact zeros."""
        kept = U * self.mask.like(U)
        error = float(abs(U - kept).max())
        if error > eps(U) ** 0.5:
            raise ValueError(
                f"{name} does not conserve the charges: it has an entry of {error:.1e} "
                "between two sectors."
            )
        return kept


# Legs with equal charges share one `Sectors` object, and so share its tables.
sectors_of = lru_cache(maxsize=256)(Sectors)


def nearest_unitary(M: Array, sectors: Sectors | None) -> Array:
    """The unitary nearest to ``M[..., k, k]``, and block diagonal in any sectors."""
    if sectors is None:
        return polar(M)
    return sectors.blockwise(polar, M)


def check_no_charges(charges: ChargesLike) -> None:
    """Refuse the argument ``charges``, since symmray's arrays have their own."""
    if charges is not None and not is_auto(charges):
        raise ValueError(
            "symmray's arrays have charges already. Leave out charges and symmetry."
        )
