"""What the polished and the converged method do with a `Problem` and its starts."""

from collections.abc import Callable, Sequence
from functools import partial

from autoray import get_namespace

from ...numerics.backend import Array, Info, eps
from ...numerics.lbfgs import Options, Run
from ...numerics.tracing import is_traced
from ..fast import Unitaries
from ..kernels.calls import polish_kernel
from ..objectives import Cost
from ..problem import Problem
from .converge import converge_on_core
from .core import least_count_to_polish, may_have_core, solve_on_core
from .least_rank import least_rank
from .polish import Record, polish

# Polar steps on a core cost little, so they stop at this share of the tolerance. On
# quenches that lowers the entropy by 1.5%.
_TOL_SHARE_ON_CORE = 0.25

# The run before a truncation. The Rényi-½ entropy weighs the small Schmidt values,
# which a truncation discards, and 30 iterations bring nearly all of its gain.
TRUNCATING_ALPHA = 0.5
TRUNCATING_OPTIONS = Options(30, 1e-4)


def solve_polished(
    problem: Problem, starts: Unitaries, max_steps: int, tol: float, info: Info | None
) -> Array:
    """The polished unitaries of a whole batch, on cores if that saves time."""
    if may_have_core(problem, least_count_to_polish(problem.tensors[0])):
        recorded = None if info is None else Cost(alpha=2)
        on_core = partial(_polished_on_core, max_steps, tol, recorded)
        return in_turn(on_core, problem, starts, info)
    U, record = _polished(problem, starts, max_steps, tol)
    if info is not None and not is_traced(U):
        report(info, problem, [run.report() for run in record.runs()])
    return U


def _polished_on_core(
    max_steps: int,
    tol: float,
    recorded: Cost | None,
    problem: Problem,
    starts: Sequence[Array],
) -> tuple[Array, Info]:
    """The unitary for one tensor ``[k, a, b]``, on a core if one is found."""

    def solve(problem: Problem, share: float = _TOL_SHARE_ON_CORE) -> tuple[Array, Run]:
        U, record = _polished(problem, starts, max_steps, share * tol)
        return U, record.runs()[0]

    cost = Cost(precision=eps(starts[0]))
    found = solve_on_core(problem, solve, cost, starts, tol, recorded)
    U, run = found or solve(problem, share=1)
    return U, run.report()


def _polished(
    problem: Problem, starts: Sequence[Array], max_steps: int, tol: float
) -> tuple[Array, Record]:
    """The polar steps, by the kernel if it takes the tensor."""
    if len(problem.tensors) == len(starts) == 1:
        found = polish_kernel(problem, starts[0], max_steps, tol)
        if found is not None:
            return found
    return polish(problem, get_namespace(starts[0]).stack(starts), max_steps, tol)


def solve_converged(
    problem: Problem,
    starts: Sequence[Array],
    cost: Cost,
    options: Options,
    explore: bool = True,
) -> tuple[Array, Info]:
    """The converged unitary for one ``A[k, a, b]``, and its entries for ``info``."""
    U, run = converge_on_core(problem, starts, cost, options, explore)
    return U, run.report()


def solve_for_cutoff(
    problem: Problem,
    starts: Sequence[Array],
    cost: Cost,
    cutoff: float,
    options: Options,
    explore: bool,
) -> tuple[Array, Info]:
    """The result of `solve_converged` for the least rank that meets a cutoff.

    If that rank is above the cost's ``rank``, the unitary minimises the cost instead.
    """
    start = starts[0]
    if len(starts) > 1:
        iterations = min(TRUNCATING_OPTIONS.max_iterations, options.max_iterations)
        renyi = Cost(TRUNCATING_ALPHA, precision=cost.precision)
        short = Options(iterations, TRUNCATING_OPTIONS.tol)
        start, _ = converge_on_core(problem, starts, renyi, short, explore=True)
    U, run, rank = least_rank(problem, start, cutoff, options)
    if cost.rank is None or rank <= cost.rank:
        return U, Info(run.report(), rank=rank)

    U, run = converge_on_core(problem, starts, cost, options, explore)
    if run.costs[-1] <= cutoff:  # the rank is enough after all, so a lower rank may be
        again, its_run, rank = least_rank(problem, U, cutoff, options)
        if rank <= cost.rank:
            return again, Info(its_run.report(), rank=rank)
    return U, Info(run.report(), rank=cost.rank)


def in_turn(
    solve_one: Callable[[Problem, list[Array]], tuple[Array, Info]],
    problem: Problem,
    starts: Unitaries,
    info: Info | None,
) -> Array:
    """Solve each member of the batch from its own starts, and record the reports."""
    unitaries = []
    reports = []
    for n in problem.positions():
        U, its_report = solve_one(problem.member(n), [start[n] for start in starts])
        unitaries.append(U)
        reports.append(its_report)
    report(info, problem, reports)
    return problem.stacked(unitaries)


def report(info: Info | None, problem: Problem, reports: Sequence[Info]) -> None:
    """Record the report of a lone tensor, or lists with the reports of a batch."""
    if info is None:
        return
    if problem.tensors[0].ndim == 3:
        info.update(reports[0])
    else:
        info.update({key: [entries[key] for entries in reports] for key in reports[0]})
