"""Belief propagation, which gives a loop one weight for each side of a cut.

A message is the weight that one tensor puts on its bonds with a neighbour, if the
messages from all its other neighbours are attached. quimb's own ``D2BP`` passes the
squares of these weights. It would lose half of the digits in a poor gauge, and it runs
neither under jit nor with a gradient.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from quimb.tensor import Tensor

from ..numerics.backend import eps
from ..numerics.entry import warn
from ..numerics.linalg import singular_values
from ..numerics.tracing import is_traced, stop_gradient
from .algebra import as_weight, product, scaled
from .legs import Group
from .tensors import any_array, is_block_sparse

# The messages have converged once a sweep changes the Schmidt values of the wanted
# bonds by less than this share. The error of belief propagation itself is far larger.
_TOL = 1e-6

# The most sweeps. A random PEPS needs about 10.
_MAX_SWEEPS = 300

# The number of sweeps under jit, which cannot test for convergence.
_TRACED_SWEEPS = 5


def messages_into(
    inside: Sequence[Tensor], outside: Sequence[Tensor], side_of: Mapping[str, int]
) -> list[Tensor]:
    """The weights that the outside puts on the legs in ``side_of``."""
    tensors = [*inside, *outside]
    ends = defaultdict(list)
    for n, tensor in enumerate(tensors):
        for name in tensor.inds:
            ends[name].append(n)
    # Two tensors share one message for all their bonds on one side.
    edges: dict[tuple[int, int, int | None], Group] = defaultdict(tuple)
    for name, (m, *others) in ends.items():
        for n in others:
            edges[m, n, side_of.get(name)] += (name,)
    neighbours: list[dict[Group, int]] = [{} for _ in tensors]
    for (m, n, _), bonds in edges.items():
        neighbours[m][bonds] = n
        neighbours[n][bonds] = m
    wanted = {
        bonds: (m, n) for (m, n, side), bonds in edges.items() if side is not None
    }

    incoming: list[dict[Group, Tensor]] = [{} for _ in tensors]

    def send(n: int) -> None:
        for bonds, receiver in neighbours[n].items():
            others = [W for source, W in incoming[n].items() if source != bonds]
            incoming[receiver][bonds] = as_weight(product(tensors[n], *others), bonds)

    order = list(range(len(tensors)))
    previous = None
    is_eager = not any(is_traced(any_array(tensor)) for tensor in tensors)
    tol = max(_TOL, 100 * eps(any_array(tensors[0])))
    for _ in range(_MAX_SWEEPS if is_eager else _TRACED_SWEEPS):
        order.reverse()
        for n in order:
            send(n)
        if is_eager:
            pairs = [(incoming[m][x], incoming[n][x]) for x, (m, n) in wanted.items()]
            sums = np.array([_sum_of_schmidt_values(*pair) for pair in pairs])
            if previous is not None and np.allclose(sums, previous, tol, 0):
                break
            previous = sums
    else:
        if is_eager:
            warn(
                f"Belief propagation did not converge in {_MAX_SWEEPS} sweeps, so the "
                "environment is only rough. Pass gauges instead, or name more of the "
                "network's legs."
            )
    return [incoming[m][bonds] for bonds, (m, _) in wanted.items()]


def _sum_of_schmidt_values(forth: Tensor, back: Tensor) -> float:
    """A number that no gauge changes, from the two messages on some bonds."""
    matrix, _ = scaled(product(forth, back))
    if is_block_sparse(matrix):
        return float(matrix.data.svd()[1].sum())
    return float(singular_values(stop_gradient(matrix.data)).sum())
