"""How an in-place call changes a network: whole, or not at all."""

from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any

from quimb.tensor import PTensor, Tensor, TensorNetwork

from ..numerics.backend import Info
from ..numerics.info import update_info


def write_back(
    tn: TensorNetwork,
    tids: Iterable[int],
    write: Callable[[TensorNetwork], None],
    inplace: bool,
    info: Info | None,
    report: Info,
    gauges: MutableMapping[str, Any] | None = None,
) -> TensorNetwork:
    """Call ``write`` on ``tn`` or its copy, and put the ``report`` into ``info``.

    If ``write`` raises, as it does on Ctrl-C, every change is undone. ``write`` may
    modify, replace or remove the tensors ``tids``, add new tensors, set the exponent
    and update ``gauges``. It must not write into an array. The cost of a successful
    call in place does not grow with the rest of the network.
    """
    result = tn if inplace else tn.copy()
    backup = _Backup(tn, tids) if inplace else None
    entries = [(d, dict(d)) for d in (info, gauges) if d is not None]
    try:
        write(result)
        update_info(info, report)
    except BaseException:
        if backup is not None:
            backup.restore()
        for d, before in entries:
            d.clear()
            d.update(before)
        raise
    return result


class _Backup:
    """A record of a network, from before some tensors change or are added."""

    def __init__(self, tn: TensorNetwork, tids: Iterable[int]) -> None:
        self.tn = tn
        self.count = tn.num_tensors
        self.exponent = tn.exponent
        self.old = {tid: tn.tensor_map[tid] for tid in tids}
        # A parametrized tensor is only ever replaced, and never modified.
        self.tensors = [t for t in self.old.values() if not isinstance(t, PTensor)]
        self.contents = [(t.data, t.inds, t.tags, t.left_inds) for t in self.tensors]

    def restore(self) -> None:
        """Rebuild the network, and every network that shares a changed tensor.

        The networks' maps of indices and tags may be half updated.
        """
        owners = [ref() for t in self.tensors for ref, _ in t.owners.values()]
        networks = {id(n): (n, dict(n.tensor_map)) for n in owners if n is not None}
        networks[id(self.tn)] = self.tn, self._members()
        for network, _ in networks.values():
            network.remove_all_tensors()
        for tensor, (data, inds, tags, left_inds) in zip(self.tensors, self.contents):
            tensor.modify(data=data, inds=inds, tags=tags, left_inds=left_inds)
        for network, members in networks.values():
            _refill(network, members)
        self.tn.exponent = self.exponent

    def _members(self) -> dict[int, Tensor]:
        """The tensors that the network had, in their order."""
        members = list(self.tn.tensor_map.items())
        # The removed tensors.
        for tid in sorted(self.old.keys() - self.tn.tensor_map.keys()):
            position = sum(other < tid for other, _ in members)
            members.insert(position, (tid, self.old[tid]))
        return dict(members[: self.count]) | self.old


def replace_tensors(
    tn: TensorNetwork, tids: Sequence[int], tensors: Sequence[Tensor]
) -> None:
    """Exchange tensors for any number of new ones, and keep the network's order.

    A tensor that another network shares, such as a ``select`` view's parent, stays as
    it is there.
    """
    for tid in tids[len(tensors) :]:
        tn.pop_tensor(tid)
    for tensor in tensors[len(tids) :]:
        tn.add_tensor(tensor, virtual=True)
    new_objects = {}
    for tid, new in zip(tids, tensors):
        old = tn.tensor_map[tid]
        if _may_be_modified(old) and type(old) is type(new):
            flag = new.left_inds
            old.modify(data=new.data, inds=new.inds, tags=new.tags, left_inds=flag)
        else:
            new_objects[tid] = new
    if new_objects:  # quimb adds tensors at the end only
        members = tn.tensor_map | new_objects
        try:
            _refill(tn, members)
        except BaseException:  # `write_back` knows only the tensors that change
            _refill(tn, members)
            raise


def rename_legs(tn: TensorNetwork, tids: Sequence[int], names: dict[str, str]) -> None:
    """Rename legs of these tensors, and not in any other network that shares one."""
    for tid in tids:
        tensor = tn.tensor_map[tid]
        if _may_be_modified(tensor):
            tensor.reindex_(names)
        else:
            replace_tensors(tn, [tid], [tensor.reindex(names)])


def _may_be_modified(tensor: Tensor) -> bool:
    """Whether only one network holds the tensor, and it is not parametrized."""
    tensor.check_owners()
    return len(tensor.owners) == 1 and not isinstance(tensor, PTensor)


def _refill(tn: TensorNetwork, members: Mapping[int, Tensor]) -> None:
    tn.remove_all_tensors()
    for tid, tensor in members.items():
        tn.add_tensor(tensor, tid=tid, virtual=True)
