"""A batch of tensors, for the methods that take or report on one at a time."""

from collections.abc import Sequence
from itertools import product

from autoray import get_namespace

from ..numerics.backend import Array, Info
from ..numerics.lbfgs import Run


def members(A: Array) -> list[tuple[int, ...]]:
    """The position of each tensor of a batch; a lone tensor is at ``()``."""
    return list(product(*map(range, A.shape[:-3])))


def stack_like(unitaries: Sequence[Array], A: Array) -> Array:
    """One unitary for each member, in the shape of the batch."""
    k = A.shape[-3]
    return get_namespace(A).stack(unitaries).reshape(*A.shape[:-3], k, k)


def report_runs(info: Info, A: Array, runs: Sequence[Run]) -> None:
    """Record one run for each member: as lists, except for a lone tensor."""
    if A.ndim == 3:
        report_run(info, runs[0])
        return
    info.update(
        cost_history=[run.costs for run in runs],
        iterations=[len(run.costs) - 1 for run in runs],
        stop_reason=[run.stop_reason for run in runs],
    )


def report_run(info: Info, run: Run) -> None:
    """Record one run."""
    info.update(
        cost_history=run.costs,
        iterations=len(run.costs) - 1,
        stop_reason=run.stop_reason,
    )
