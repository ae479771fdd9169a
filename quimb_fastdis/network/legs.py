"""The names of legs that a user gives, read and checked against a network."""

from collections.abc import Iterable
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

from quimb.tensor import Tensor, TensorNetwork

from ..numerics.backend import Dims

Names: TypeAlias = str | Iterable[str]
Group: TypeAlias = tuple[str, ...]


class Legs(NamedTuple):
    """The gate's legs, in groups and together; each side's legs; the spectators."""

    k_groups: list[Group]
    k: Group
    left: Group
    right: Group
    spectators: Group = ()

    @property
    def all(self) -> Group:
        """The open legs of the region."""
        return self.k + self.left + self.right + self.spectators


def read_legs(
    tn: TensorNetwork,
    k_inds: Any,
    left_inds: Names,
    right_inds: Names,
    spectator_inds: Names | EllipsisType | None,
    dims: Dims | None,
) -> Legs:
    """These arguments of `fast_disentangle`, checked against the network."""
    k_groups = _as_k_groups(k_inds, dims)
    k = sum(k_groups, ())
    left = as_group(left_inds, "left_inds")
    right = as_group(right_inds, "right_inds")
    spectators = _as_spectators(tn, spectator_inds, k + left + right)
    check_named(
        tn, k_inds=k, left_inds=left, right_inds=right, spectator_inds=spectators
    )
    return Legs(k_groups, k, left, right, spectators)


def _as_spectators(tn: TensorNetwork, names: Any, taken: Group) -> Group:
    """The names, in which ``...`` stands for every outer leg with no other role."""
    if names is None:
        return ()
    entries = names if isinstance(names, list | tuple) else [names]
    if not any(entry is ... for entry in entries):
        return as_group(names, "spectator_inds")
    given = as_group([x for x in entries if x is not ...], "spectator_inds")
    has_role = {*taken, *given}
    return given + tuple(name for name in tn.outer_inds() if name not in has_role)


def as_network(tn: Any) -> TensorNetwork:
    """A network itself, or a new one that holds a copy of a lone tensor."""
    if isinstance(tn, Tensor):
        return TensorNetwork([tn])
    if not isinstance(tn, TensorNetwork):
        cure = "Convert a state of TeNPy or Qiskit, or a list of cores, with as_mps."
        if hasattr(tn, "shape"):
            cure = "For a plain array, use find_disentangler. as_mps reads amplitudes."
        raise TypeError(
            f"tn must be a quimb Tensor or TensorNetwork, not {type(tn).__name__}. "
            f"{cure}"
        )
    return tn


def as_group(names: Any, argument: str) -> Group:
    """A name or an iterable of names, as a tuple."""
    if isinstance(names, str):
        return (names,)
    group = tuple(names) if hasattr(names, "__iter__") else (names,)
    for name in group:
        if not isinstance(name, str):
            raise TypeError(
                f"{argument} must be a name or an iterable of names; found {name!r}."
            )
    return group


def _as_k_groups(k_inds: Any, dims: Dims | None) -> list[Group]:
    """The legs that a gate acts on: two groups or, with ``dims``, any number."""
    if type(k_inds) is tuple and [type(name) for name in k_inds] == [str, str]:
        return [k_inds[:1], k_inds[1:]]  # the usual case, without the slow checks
    if isinstance(k_inds, str) or not isinstance(k_inds, Iterable):
        k_inds = [k_inds]
    parts = list(k_inds)
    if any(isinstance(x, set | frozenset) and len(x) > 1 for x in (k_inds, *parts)):
        raise TypeError("k_inds must be in order, so a tuple or a list and not a set.")
    groups = [as_group(group, "k_inds") for group in parts]
    if not any(groups) or (dims is None and len(groups) != 2):
        raise ValueError(
            f"k_inds must be two names or two groups of names, not {parts}. To fuse "
            "one or more legs and split them anew, pass dims=(chi1, chi2)."
        )
    return groups


def listed(names: Iterable[str]) -> str:
    """The first few names, quoted for an error message."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - 8} more" if len(quoted) > 8 else ""
    return ", ".join(quoted[:8]) + more


def check_named(tn: TensorNetwork, **groups: Group) -> None:
    """Refuse a name that the network lacks, or that is given twice."""
    seen: dict[str, str] = {}
    for argument, group in groups.items():
        for name in group:
            if name not in tn.ind_map:
                raise ValueError(
                    f"{argument} has the unknown index {name!r}. The network's indices "
                    f"are {listed(tn.ind_map)}."
                )
            if name in seen:
                where = " and ".join(dict.fromkeys((seen[name], argument)))
                raise ValueError(
                    f"The index {name!r} is repeated, in {where}. Name each leg once."
                )
            seen[name] = argument


def shared_legs(first: Tensor, second: Tensor) -> Group:
    """The bonds of two tensors, in an order that both agree on."""
    return tuple(sorted(set(first.inds).intersection(second.inds)))


def check_no_hyper_index(tn: TensorNetwork, names: Iterable[str]) -> None:
    """Refuse an index that is neither a dangling leg nor a bond of two tensors."""
    for name in names:
        holders = tn.ind_map[name]
        ends = 0
        for tid in holders:
            ends += tn.tensor_map[tid].inds.count(name)
        if ends > 1 and (ends > 2 or len(holders) == 1):
            raise ValueError(
                f"{name!r} is a hyper-index or a trace, with {ends} ends on "
                f"{len(holders)} tensor(s). Make it ordinary bonds first, for instance "
                "with tn.hyperinds_resolve()."
            )
