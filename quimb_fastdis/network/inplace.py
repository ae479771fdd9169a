"""In-place calls: their names, and how they change a network whole or not at all."""

import inspect
from collections.abc import (
    Callable,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    Sequence,
)
from contextlib import contextmanager
from functools import wraps
from typing import Any

from quimb.tensor import PTensor, Tensor, TensorNetwork


def inplace_variant(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` with ``inplace=True`` as its default, named with an underscore."""

    @wraps(function)
    def variant(*args: Any, inplace: bool = True, **kwargs: Any) -> Any:
        return function(*args, inplace=inplace, **kwargs)

    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    parameters["inplace"] = parameters["inplace"].replace(default=True)
    vars(variant)["__signature__"] = signature.replace(
        parameters=[*parameters.values()]
    )
    variant.__name__ = variant.__qualname__ = f"{function.__name__}_"
    variant.__doc__ = f"`{function.__name__}`, in place.\n\n{inspect.getdoc(function)}"
    return variant


@contextmanager
def all_or_nothing(
    tn: TensorNetwork, tids: Iterable[int], *dicts: MutableMapping[str, Any] | None
) -> Iterator[None]:
    """Undo the block's changes if it raises, as it does on Ctrl-C.

    The block may modify, replace or remove the tensors ``tids``, add new ones, set the
    exponent and update the ``dicts``. It must not write into an array. Unless it
    raises, the cost does not grow with the rest of the network.
    """
    old = {tid: tn.tensor_map[tid] for tid in tids}
    count, exponent = tn.num_tensors, tn.exponent
    tensors = [t for t in old.values() if not isinstance(t, PTensor)]
    contents = [(t, t.data, t.inds, t.tags, t.left_inds) for t in tensors]
    entries = [(d, dict(d)) for d in dicts if d is not None]
    try:
        yield
    except GeneratorExit:  # the block has ended, and only its exit was interrupted
        raise
    except BaseException:
        members = [*tn.tensor_map.items()]
        for tid in sorted(old.keys() - tn.tensor_map.keys()):
            members.insert(sum(other < tid for other, _ in members), (tid, old[tid]))
        # quimb's index maps may be half updated, in every network that shares a tensor.
        owners = [ref() for t in tensors for ref, _ in t.owners.values()]
        networks = {id(n): (n, dict(n.tensor_map)) for n in owners if n is not None}
        networks[id(tn)] = tn, dict(members[:count]) | old
        for network, _ in networks.values():
            network.remove_all_tensors()
        for tensor, data, inds, tags, left_inds in contents:
            tensor.modify(data=data, inds=inds, tags=tags, left_inds=left_inds)
        for network, its_members in networks.values():
            _refill(network, its_members)
        tn.exponent = exponent
        for d, before in entries:
            d.clear()
            d.update(before)
        raise


def replace_tensors(
    tn: TensorNetwork, tids: Sequence[int], tensors: Sequence[Tensor]
) -> None:
    """Exchange tensors for as many new ones or fewer, and keep the network's order.

    A tensor that another network shares, such as a ``select`` view's parent, stays as
    it is there.
    """
    for tid in tids[len(tensors) :]:
        tn.pop_tensor(tid)
    new_objects = {}
    for tid, new in zip(tids, tensors):
        old = tn.tensor_map[tid]
        old.check_owners()
        if len(old.owners) == 1 and type(old) is type(new) is not PTensor:
            old.modify(
                data=new.data, inds=new.inds, tags=new.tags, left_inds=new.left_inds
            )
        else:
            new_objects[tid] = new
    if new_objects:  # quimb adds tensors at the end only
        members = tn.tensor_map | new_objects
        try:
            _refill(tn, members)
        except BaseException:  # `all_or_nothing` knows only the tensors that change
            _refill(tn, members)
            raise


def _refill(tn: TensorNetwork, members: Mapping[int, Tensor]) -> None:
    tn.remove_all_tensors()
    for tid, tensor in members.items():
        tn.add_tensor(tensor, tid=tid, virtual=True)
