"""The entry point for labelled networks."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from quimb.tensor import PTensor, Tensor, TensorNetwork, rand_uuid

from ..arrays.methods import MethodLike, as_method
from ..numerics.backend import Array, Dims, Info, as_float, resolved
from ..numerics.checks import (
    MAX_SIZE,
    Seed,
    as_rng,
    check_dims,
    check_flag,
    check_info,
    check_size,
)
from ..numerics.entry import entry_point
from ..numerics.split import Truncation
from ..numerics.tracing import stop_gradient
from .environment import (
    UNWEIGHTED,
    Environment,
    Gauges,
    RestOfNetwork,
    SimpleUpdate,
    behind_weights,
)
from .inplace import all_or_nothing, inplace_variant, replace_tensors
from .insert import Change, Side
from .legs import Group, Names, as_group, as_network, check_named, listed
from .reduce import reduce_region
from .region import find_region

_GATE_TAGS = "DISENTANGLER", "DISENTANGLER_DAG"


@entry_point
def fast_disentangle(
    tn: Tensor | TensorNetwork,
    k_inds: str | Sequence[Names],
    left_inds: Names,
    right_inds: Names,
    *,
    dims: Dims | None = None,
    out_inds: Sequence[str] | None = None,
    which: Names | None = None,
    contract: bool | str = False,
    max_bond: int | None = None,
    cutoff: float = 0.0,
    environment: bool = False,
    gauges: Gauges | None = None,
    tags: Names | None = None,
    method: MethodLike = "fast",
    seed: Seed = None,
    info: Info | None = None,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> Tensor | TensorNetwork:
    """Insert a unitary on ``k_inds`` that removes entanglement across a cut.

    ::

                    k0 : k1
                     | : |
                    [  U  ]
                     | : |
        left_inds ==[region]== right_inds
                       :

    The region is the smallest set of tensors whose open legs are exactly the named
    ones. If ``k_inds`` are outer legs, the network becomes ``U·tn``. If they are
    bonds, U and its adjoint both go in, and the network keeps its value.

    Parameters
    ----------
    tn : Tensor or TensorNetwork
        A network keeps its class, tags and exponent.
    k_inds : pair of names, pair of groups of names, or names
        The legs that U acts on. The first name or group joins the left side, and the
        second the right. With ``dims``: any names, fused in order and split anew.
    left_inds, right_inds : str or iterable of str
        The region's other legs. Either may be empty.
    dims : (int, int), optional
        The sizes of U's left and right outputs.
    out_inds : (str, str), optional
        Names for those two outputs. By default they keep the names and sizes of
        ``k_inds``, except that bonds split anew by ``dims`` get fresh names.
    which : str or iterable of str, optional
        Tags of the region, where the legs enclose two.
    contract : {False, True, "split"}, optional
        By default U is a tensor of its own, tagged ``"DISENTANGLER"``, and its adjoint
        ``"DISENTANGLER_DAG"``. True contracts it with the tensors that hold ``k_inds``.
        ``"split"`` takes it into those two and splits them again, so that a lattice
        keeps one tensor on each site.
    max_bond : int, optional
        The most singular values that this split keeps.
    cutoff : float, optional
        The relative weight that it may discard (quimb's ``"rsum2"``).
    environment : bool, optional
        Weigh the bonds among ``left_inds`` and ``right_inds``, and the truncation, by
        the rest of the network: exactly on a chain or tree, and by belief propagation
        around loops. Without this or ``gauges``, the result depends on the gauge.
    gauges : dict, optional
        Weigh them by simple-update gauges instead, as in quimb's ``gate_simple_``: the
        state is ``tn`` with these vectors on its bonds. The dict is updated in place,
        whatever ``inplace`` says.
    tags : str or iterable of str, optional
        More tags for the new tensors. On a lattice they also take the site tags of the
        tensors that they act on, as quimb's own gates do.
    method : str, method object or callable, optional
        How to find U; see `find_disentangler`.
    seed : None, int or numpy.random.Generator, optional
        The source of the algorithm's random vector.
    info : dict, optional
        Receives ``"unitary"``, of shape ``(chi1, chi2, chi1 * chi2)``, the names
        ``"out_inds"`` of its outputs, what the method reports and, after a split, the
        relative weight ``"discarded"``.
    inplace : bool, optional
        Change ``tn`` itself, as ``fast_disentangle_`` does.
    max_size : int, optional
        The most elements that the reduced region, U or a contracted tensor may have.

    Returns
    -------
    TensorNetwork or Tensor
        A ``Tensor`` only for a ``Tensor`` with ``contract=True``.
    """
    solver, rng = as_method(method), as_rng(seed)
    check_info(info)
    check_flag(inplace, "inplace")
    truncation = _truncation(contract, max_bond, cutoff)
    network, lone = as_network(tn), isinstance(tn, Tensor)
    if lone and inplace and (not contract or isinstance(tn, PTensor)):
        raise ValueError(
            "A lone Tensor can change in place only with contract=True, and if it is "
            "not parametrized. Otherwise use the returned network."
        )
    k_groups = _k_groups(k_inds, dims)
    k = tuple(name for group in k_groups for name in group)
    left, right = as_group(left_inds, "left_inds"), as_group(right_inds, "right_inds")
    tags = () if tags is None else as_group(tags, "tags")
    which = None if which is None else as_group(which, "which")
    check_named(network, k_inds=k, left_inds=left, right_inds=right)
    region = find_region(network, k + left + right, which)
    k_sizes = _sizes(network, region, k)
    outside = _environment(network, environment, gauges, k, max_size)
    sizes = [math.prod([k_sizes[name] for name in group]) for group in k_groups]
    dims = check_dims(sizes if dims is None else dims, math.prod(sizes))
    check_size(math.prod(dims) ** 2, max_size, "The unitary")
    sides = _sides(
        network, region, k_sizes, dims, out_inds, resplit=list(dims) != sizes
    )
    if contract:
        for side in sides:
            side.check_contractible(truncation is not None, max_size)

    A = _weighted_region(network, region, (k, left, right), outside, max_size)
    report = None if info is None else Info(out_inds=tuple(sides[0].out))
    U = resolved(solver.solve(stop_gradient(A), dims, rng, report))
    gates = (U, U.conj()) if len(sides) == 2 else (U,)
    changes = []
    if contract:
        changes = [
            side.taken_in(gate, tags, outside, truncation)
            for side, gate in zip(sides, gates)
        ]

    result = network if inplace or lone else network.copy()
    if lone and inplace:
        result = TensorNetwork([tn], virtual=True)
    with all_or_nothing(result, [t for side in sides for t in side.tids], info, gauges):
        if info is not None:
            info.update(report or {}, unitary=U.reshape(*dims, -1))
            if truncation is not None:
                info["discarded"] = sum(change.discarded for change in changes)
        if gauges is not None:
            _update_gauges(gauges, changes)
        if lone and contract:
            (new,) = changes[0].tensors
            if inplace:
                tn.modify(data=new.data, inds=new.inds, tags=new.tags, left_inds=None)
            return tn if inplace else new
        for side, change in zip(sides, changes):
            replace_tensors(result, side.tids, change.tensors)
            result.exponent += change.exponent
        if not contract:
            for side, gate, tag in zip(sides, gates, _GATE_TAGS):
                side.add_lazily(result, gate, (tag, *tags), is_copy=not inplace)
    return result


fast_disentangle_ = inplace_variant(fast_disentangle)


def _sizes(tn: TensorNetwork, region: list[int], k: Group) -> dict[str, int]:
    """The sizes of the k legs, in their order."""
    sizes: dict[str, int] = {}
    for tid in region:
        tensor = tn.tensor_map[tid]
        if hasattr(tensor.data, "align_axes"):
            as_float(tensor.data, "tn")  # refuses it before its sizes mislead
        sizes.update(zip(tensor.inds, tensor.data.shape))
    return {name: sizes[name] for name in k}


def _truncation(
    contract: Any, max_bond: int | None, cutoff: float
) -> Truncation | None:
    """The limits of the split, or None if there is to be none."""
    if not isinstance(contract, str):
        check_flag(contract, "contract")
    elif contract == "split":
        return Truncation(max_bond, cutoff)
    else:
        raise ValueError(f'contract must be False, True or "split", not {contract!r}.')
    if max_bond is not None or cutoff != 0:
        raise ValueError(
            'max_bond and cutoff limit a split, and need contract="split".'
        )
    return None


def _environment(
    tn: TensorNetwork, environment: bool, gauges: Gauges | None, k: Group, max_size: int
) -> Environment:
    whole = check_flag(environment, "environment")
    if gauges is None:
        return RestOfNetwork(tn, max_size) if whole else UNWEIGHTED
    if whole:
        raise ValueError(
            "Pass environment=True or gauges, not both: each weighs the bonds."
        )
    result = SimpleUpdate(tn, gauges)
    if gauged := [name for name in k if name in gauges]:
        raise ValueError(
            f"gauges has a vector on {listed(gauged)} of k_inds, which a gate would "
            "not leave diagonal. Move it into tn first, and delete it from gauges."
        )
    return result


def _weighted_region(
    tn: TensorNetwork,
    region: list[int],
    legs: tuple[Group, Group, Group],
    outside: Environment,
    max_size: int,
) -> Array:
    """The array ``A[k, a, b]`` to disentangle."""
    k, left, right = legs
    tensors = [tn.tensor_map[tid] for tid in region]
    if outside is UNWEIGHTED:
        return reduce_region(tensors, k, left, right, max_size)
    tensors = outside.with_inner_bonds(tensors)
    on_left, on_right = outside.weights(region, left), outside.weights(region, right)
    left, right = behind_weights(left, on_left), behind_weights(right, on_right)
    return reduce_region(tensors + on_left + on_right, k, left, right, max_size)


def _update_gauges(gauges: Gauges, changes: list[Change]) -> None:
    for change in changes:
        for name, vector in change.gauges.items():
            if vector is None:
                gauges.pop(name, None)
            else:
                gauges[name] = vector


def _k_groups(k_inds: Any, dims: Dims | None) -> list[Group]:
    if type(k_inds) is tuple and [type(name) for name in k_inds] == [str, str]:
        return [k_inds[:1], k_inds[1:]]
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


def _sides(
    tn: TensorNetwork,
    region: list[int],
    k: dict[str, int],
    dims: Dims,
    out_inds: Sequence[str] | None,
    resplit: bool,
) -> list[Side]:
    """Where U goes and, if the k legs are bonds, where its adjoint goes."""
    bonds = [name for name in k if len(tn.ind_map[name]) == 2]
    if 0 < len(bonds) < len(k):
        raise ValueError(
            f"k_inds mixes the bond {listed(bonds)} with the outer leg "
            f"{listed(n for n in k if n not in bonds)}. They must be all bonds, or "
            "all outer legs."
        )
    if out_inds is not None:
        names = as_group(out_inds, "out_inds")
        if len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"out_inds must be two different names, not {names}.")
        if taken := [name for name in names if name in tn.ind_map and name not in k]:
            raise ValueError(f"out_inds has {listed(taken)}, which is already in use.")
        out = dict(zip(names, dims))
    elif bonds and resplit:
        out = {rand_uuid(): size for size in dims}
    else:
        out = k
    holders = {tid for name in k for tid in tn.ind_map[name]}
    if not bonds:
        return [Side(tn, sorted(holders), k, out)]
    halves = holders.intersection(region), holders.difference(region)
    return [Side(tn, sorted(tids), k, out) for tids in halves]
