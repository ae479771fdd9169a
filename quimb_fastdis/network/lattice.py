"""Networks that have sites, but not yet one tensor on each."""

from collections.abc import Sequence

from quimb.tensor import Tensor, TensorNetwork

from ..numerics.backend import common_floats
from ..numerics.tracing import check_eager


def site_of_each_tensor(
    tn: TensorNetwork, site_tags: Sequence[str]
) -> list[list[Tensor]]:
    """The tensors as plain copies in one dtype, grouped by the site that takes them.

    One with several site tags, such as a gate, goes to the first of them. One with
    none, such as a bond's weights, joins a neighbour.
    """
    position: dict[int, int] = {}
    for n, tag in enumerate(site_tags):
        for tid in tn.tag_map.get(tag, ()):
            position.setdefault(tid, n)
    queue = list(position)
    for tid in queue:
        for name in tn.tensor_map[tid].inds:
            for other in tn.ind_map[name]:
                if other not in position:
                    position[other] = position[tid]
                    queue.append(other)
    groups: list[list[Tensor]] = [[] for _ in site_tags]
    arrays = common_floats([t.data for t in tn], "The network")
    for (tid, tensor), data in zip(tn.tensor_map.items(), arrays):
        check_eager(data, "The conversion of a network")
        groups[position.get(tid, 0)].append(Tensor(data, tensor.inds))
    return groups
