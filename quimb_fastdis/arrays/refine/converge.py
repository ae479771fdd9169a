"""A local minimum of an entropy, or of the discarded weight, for one tensor."""

from collections.abc import Sequence
from typing import NamedTuple

from ...numerics.backend import Array, Dims, convert, eps, is_complex
from ...numerics.lbfgs import Options, Run
from ...numerics.linalg import singular_values
from ...numerics.matrices import generic, is_identity
from ...numerics.scale import normalized_batch
from ..cuts.cut import mean, schmidt_count
from ..objectives import Cost
from ..problem import Problem
from .core import LEAST_COUNT_TO_CONVERGE, may_have_core, solve_on_core
from .descent import Descent
from .polish import point_at, polar_steps

# Among real matrices, a lower minimum is often one reflection away. L-BFGS cannot
# reflect a matrix, but a polar step can. With this many steps, the optimum of planted
# tensors is missed in 2% of the runs, and not in 30%.
_POLAR_STEPS = 20

# The polar steps need only get near the lower minimum. L-BFGS then converges on it.
_POLAR_TOL = 1e-3

# Two starts are compared after this many polar steps from each.
_TRIAL_STEPS = 2

# Each run on a smoother cost takes this share of the iterations, within these limits.
# Below the first limit it is left out. Longer runs led an isoTNS tensor to minima that
# were a third higher.
_SMOOTH_SHARE = 0.06
_LEAST_SMOOTH_ITERATIONS = 8
_MOST_SMOOTH_ITERATIONS = 20

# The tolerance of a run on a smoother cost.
_SMOOTH_TOL = 1e-3

# A kicked run stops at this tolerance, which makes a call up to 13 times as fast.
# Unless the run has gained twice the tolerance, it has found the same minimum again.
_KICK_TOL = 5e-4

# The sizes of the kicks that are tried before a gate is given up for the identity. On a
# ring's bond, the weight is up to 25 times as high without them. With only the first,
# it is up to 12% higher in the same time.
_LAST_KICKS = 1.5, -2.0, 4.0

# With this many vectors beyond the rank, a sketch is very unlikely to miss the tail.
_SPARE_VECTORS = 4


class _Result(NamedTuple):
    """A unitary, its exact cost, and the run that led to it."""

    unitary: Array
    cost: float
    run: Run

    def then(self, later: "_Result") -> "_Result":
        """A later result, with this run before its own."""
        return later._replace(run=self.run.then(later.run))


class _Search:
    """The runs of L-BFGS that one call of `converge` is made of."""

    def __init__(self, descent: Descent, cost: Cost, options: Options) -> None:
        self.descent = descent
        self.cost = cost
        self.options = options

    def at(self, U: Array) -> _Result:
        """A start."""
        value = self.descent.cost(U, self.cost)
        return _Result(U, value, Run([value], "max_iterations"))

    def iterations_left(self, found: _Result) -> int:
        return self.options.max_iterations - found.run.iterations

    def polar(self, U: Array, steps: int, tol: float) -> _Result:
        """The start that some polar steps make of U."""
        cuts = self.descent.cuts
        point, _ = polar_steps(
            cuts, point_at(cuts, U), steps, tol, self.descent.sectors
        )
        return self.at(point.unitary)

    def run(
        self,
        start: _Result,
        iterations: int,
        tol: float = 0.0,
        kick: float = 0.0,
        estimate_hessian: bool = False,
    ) -> _Result:
        """One run from the start's unitary, which stays if the run ends no lower."""
        options = Options(iterations, max(tol, self.options.tol))
        U, run = self.descent.run(
            start.unitary, self.cost, options, None, kick, estimate_hessian
        )
        # The optimiser sees a regularised cost. The exact cost decides.
        after = self.descent.cost(U, self.cost) if run.iterations else start.cost
        if after < start.cost:
            return _Result(U, after, run)
        return start._replace(run=run)

    def resumed(self, found: _Result) -> _Result:
        """The result of a run with all the iterations that are left."""
        later = self.run(found, self.iterations_left(found))
        return found.then(later) if found.run.iterations else later

    def smoothed(self, start: _Result) -> _Result:
        """A start after runs on the smoother costs, which lead to lower minima."""
        iterations = int(_SMOOTH_SHARE * self.options.max_iterations)
        iterations = min(iterations, _MOST_SMOOTH_ITERATIONS)
        smoother = self.cost.smoother_costs()
        if not smoother or iterations < _LEAST_SMOOTH_ITERATIONS:
            return start
        costs = [start.cost]

        def record(_: Array, weights: Sequence[Array]) -> None:
            costs.append(float(mean([self.cost.of(p) for p in weights])))

        options = Options(iterations, max(_SMOOTH_TOL, self.options.tol))
        U = start.unitary
        for cost in smoother:
            U, _ = self.descent.run(U, cost, options, record)
        return self.at(U)._replace(run=Run(costs, "max_iterations"))

    def past_saddles(
        self,
        found: _Result,
        sizes: Sequence[float] = (1.0,),
        estimate_hessian: bool = False,
    ) -> _Result:
        """Kick a run that has stopped, until no kick leads to a lower minimum."""
        if not self.cost.has_saddles:
            return found
        for _ in range(self.options.max_iterations):
            left = self.iterations_left(found)
            noise = self.cost.noise(found.cost)
            if left <= 0 or found.cost <= noise:
                break
            goal = (1 - 2 * _KICK_TOL) * found.cost - noise
            runs = (
                self.run(found, left, _KICK_TOL, size, estimate_hessian)
                for size in sizes
            )
            kicked = next((run for run in runs if run.cost < goal), None)
            if kicked is None:
                break
            found = self.resumed(found.then(kicked))
        return found

    def past_reflections(self, found: _Result) -> _Result:
        """Take polar steps from a real minimum, until they lead to no lower one."""
        if is_complex(found.unitary):
            return found
        for _ in range(self.options.max_iterations):
            if self.iterations_left(found) <= 0:
                break
            stepped = self.polar(found.unitary, _POLAR_STEPS, _POLAR_TOL)
            goal = found.cost * (1 - self.options.tol) - self.cost.noise(found.cost)
            if not stepped.cost < goal:
                break
            found = found.then(self.run(stepped, self.iterations_left(found)))
        return found


def converge(
    descent: Descent,
    starts: Sequence[Array],
    cost: Cost,
    options: Options,
    explore: bool,
) -> tuple[Array, Run]:
    """Optimise from the best start. With ``explore``, look for a lower minimum too.

    The starts and the result are ``U[(i, j), k]``, and the record ends with the
    result's exact cost. Several starts are the package's own, and are improved first.
    """
    search = _Search(descent, cost, options)
    if len(starts) == 1:
        start = search.at(starts[0])
        found = search.resumed(start)
    else:
        trials = [search.polar(U, _TRIAL_STEPS, 0.0) for U in starts]
        start = min(trials, key=lambda trial: trial.cost)
        found = search.resumed(search.smoothed(start))
        if start.cost < found.cost:
            found = search.resumed(start)
    if explore:
        found = search.past_saddles(found)
        is_from_identity = len(starts) == 1 and is_identity(starts[0])
        untouched = start if is_from_identity else search.at(descent.eye)
        noise = cost.noise(untouched.cost)
        if untouched.cost <= found.cost and not is_from_identity:
            found = search.past_saddles(search.resumed(untouched))
        if found.cost > (1 - 2 * _KICK_TOL) * untouched.cost:
            # Only measured curvatures give these kicks the right size.
            found = search.past_saddles(found, _LAST_KICKS, estimate_hessian=True)
        found = search.past_reflections(found)
        if untouched.cost <= found.cost + noise:  # the gate would gain nothing
            return descent.eye, found.run.ending_with(untouched.cost)
    return found.unitary, found.run.ending_with(found.cost)


def discards_nothing(problem: Problem, rank: int) -> bool:
    """Whether every tensor has this rank with no gate, up to rounding."""
    tensors = (A[n] for n in problem.positions() for A in problem.tensors)
    return all(_has_rank(A, problem.dims, rank) for A in tensors)


def _has_rank(A: Array, dims: Dims, rank: int) -> bool:
    """`discards_nothing` for one ``A[k, a, b]``.

    A product with a few more random vectors than the rank has about the same tail of
    weights as A, and takes far less time than A's own SVD.
    """
    _, a, b = A.shape
    cost = Cost(rank=rank, precision=eps(A))
    A = cost.in_working_precision(normalized_batch(A))
    if schmidt_count(A, dims) <= rank:
        return True
    G = generic(dims[1] * b, rank + _SPARE_VECTORS, A)
    sketch = (A.reshape(*dims, a, b) @ G.reshape(dims[1], b, -1)).sum(1)  # [i, a, n]
    p = singular_values(sketch.reshape(dims[0] * a, -1)) ** 2
    return bool(cost.of(p) <= cost.noise(0.0) * p.sum())


def converge_on_core(
    problem: Problem,
    starts: Sequence[Array],
    cost: Cost,
    options: Options,
    explore: bool,
) -> tuple[Array, Run]:
    """`converge` for a problem with no batch, on cores if that saves time."""
    like = starts[0]
    problem = problem.with_tensors(map(cost.in_working_precision, problem.tensors))
    starts = [convert(U, problem.tensors[0]) for U in starts]

    def solve(problem: Problem) -> tuple[Array, Run]:
        return converge(Descent(problem), starts, cost, options, explore)

    found = None
    if may_have_core(problem, LEAST_COUNT_TO_CONVERGE):
        found = solve_on_core(problem, solve, cost, starts, options.tol, recorded=cost)
    U, run = found or solve(problem)
    return convert(U, like), run
