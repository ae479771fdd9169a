r"""Finding the gate on a core: the tensor with only the heavy states of a and b.

::

          |k                      |k
      a --A-- b     ≈     a --Q--core--Q-- b

A physical state has few heavy states, so the core is small, as in a Tucker
decomposition. The projections Q only lower each Schmidt weight of ``U·A``, whatever U
is, and the weight that they remove in all is known exactly. That gives a lower and an
upper bound on the true cost of every U, with no more work on A.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import autoray as ar
import numpy as np
from autoray import get_namespace

from ...numerics.backend import Array, Dims, as_double, convert, eps
from ...numerics.lbfgs import Run
from ...numerics.linalg import eigh, gram, qr_diagonal
from ...numerics.matrices import dagger, generic, identity, zeros
from ...numerics.scale import moderate, normalized_batch, squared_norms
from ...numerics.tracing import is_traced
from ..charges import Sectors
from ..cuts.blocks import may_have_blocks
from ..cuts.choice import cuts_of
from ..cuts.cut import Cut, mean, mean_cost, schmidt_count
from ..objectives import Cost
from ..problem import Problem
from .blocked_core import heaviest_eigenvectors, heaviest_states, schmidt_weights
from .polish import LARGE_GATE

# A function from a problem to its unitary, and the run that found it.
Solver: TypeAlias = Callable[[Problem], tuple[Array, Run]]

# From these numbers of Schmidt values on, a core saves more time than the search for it
# takes. Polar steps have two limits, since on a small gate they run in the kernel.
LEAST_COUNT_TO_CONVERGE = 48
_LEAST_COUNT_FOR_SMALL_GATE = 112
_LEAST_COUNT_FOR_LARGE_GATE = 96

# The upper and the lower bound on the result's cost may differ by this share of the
# cost. The unitary's excess over the true minimum is of second order, and far smaller.
_ACCURACY = 4e-3

# The same share for a core that only chooses among a few unitaries. The finer core
# would make the default method up to twice as slow, for the same entropy.
_ROUGH_ACCURACY = 4e-2

# The first core is sized for a final cost of this share of the cost of one leg's
# spectrum. If the gate reaches a lower cost, a larger core follows.
_EXPECTED_SHARE = 0.4

# A discarded weight often ends far below its start. Its core is finer by this factor,
# which saves a second optimisation.
_RELATIVE_MARGIN = 30

# A leg is projected only if at most this share of its states is kept. Such a projection
# halves the work of a step. At 0.7, "truncating" on a quench takes twice as long.
_LARGEST_SHARE = 0.8

# With blocks, the bounds take about as long as the polar steps, so a core must be
# smaller to pay. At 0.75, a Hubbard quench takes 1.6 times as long.
_LARGEST_SHARE_WITH_BLOCKS = 0.7

# The search for a leg's heavy states begins with this many vectors. That number is
# enough for the ground state of a critical chain.
_FIRST_VECTORS = 20

# Up to this size of a tensor with blocks, the first vectors take less time than the
# eigenvectors of the blocks. They save a third of a small ground state's time.
_CHEAP_SKETCH_BYTES = 2**21

# A spectrum is flat if its purity is below this many times the least possible. A random
# MPS has 3 to 7, and the ground states and quenches that were tried have 10 or more.
_FLAT = 8

# Each core lacks at most a quarter of the weight that the last one lacked, and usually
# the second is fine enough. After this many cores, the full tensor takes over.
_MOST_CORES = 6

# Each search for heavy states takes at least 1.5 times as many vectors as the last. So
# this many searches cover any leg that fits into memory.
_MOST_SEARCHES = 24

# The missing weight is a difference from 1, so its rounding error is this many eps.
_NOISE = 16


class _Core(NamedTuple):
    """A core or A itself, the weight that it lacks, and A's number of Schmidt values.

    Only A itself lacks no weight at all.
    """

    tensor: Array
    missing: float
    schmidt_count: int


class _Bounds(NamedTuple):
    """A unitary, and a lower and an upper bound on its true cost."""

    unitary: Array
    lower: float
    upper: float

    @property
    def is_accurate(self) -> bool:
        return self.are_within(_ACCURACY)

    def are_within(self, share: float) -> bool:
        return self.upper - self.lower <= share * self.lower


class _Solution(NamedTuple):
    """The unitary from some cores, its run, and the cuts of those cores.

    The ``rivals`` are the identity and the first start.
    """

    found: _Bounds
    run: Run
    rivals: list[_Bounds]
    cuts: list[Cut]


def least_count_to_polish(A: Array) -> int:
    """The fewest Schmidt values at which polar steps on a core of A save time."""
    if A.shape[-3] >= LARGE_GATE:
        return _LEAST_COUNT_FOR_LARGE_GATE
    return _LEAST_COUNT_FOR_SMALL_GATE


def may_have_core(problem: Problem, least_count: int) -> bool:
    """A quick guess whether a core saves time. It costs far less than the search.

    Some ``A[..., k, a, b]`` must have at least ``least_count`` Schmidt values. The
    guess contracts k with a vector: if a or b has few heavy states, the resulting
    matrix has few large singular values. In a batch, one such member is enough. A
    tensor with blocks needs no guess, since its search is quick.
    """
    tensors, dims, sectors = problem
    large = [A for A in tensors if schmidt_count(A, dims) >= least_count]
    if not large or any(map(is_traced, tensors)):
        return False
    if ar.infer_backend(tensors[0]) == "jax":  # it would compile for each new core
        return False
    for A in large:
        if may_have_blocks(A, sectors):
            return True
        *batch, k, a, b = A.shape
        with np.errstate(all="ignore"):
            M = generic(1, k, A) @ A.reshape(*batch, k, a * b)
        M = normalized_batch(M.reshape(*batch, 1, a, b))[..., 0, :, :]
        purities = squared_norms(gram(M if a <= b else M.swapaxes(-1, -2)))
        if float(purities.max()) * min(a, b) > _FLAT:
            return True
    return False


def solve_on_core(
    problem: Problem,
    solve: Solver,
    cost: Cost,
    starts: Sequence[Array],
    tol: float,
    recorded: Cost | None,
) -> tuple[Array, Run] | None:
    """The result of ``solve`` on cores of ``A[k, a, b]``, or None if no core pays.

    The result's true cost is no higher than the cost of the identity or of the first
    start. If the gain over one of these two is below the share ``tol``, and the bounds
    cannot prove a gain, then that unitary is the result. The run ends with the
    ``recorded`` cost, if one is given.
    """
    solution = _solve_on_finer_cores(problem, solve, cost, starts)
    if solution is None:
        return None
    return _winner(problem, solution, cost, tol, recorded)


def _solve_on_finer_cores(
    problem: Problem, solve: Solver, cost: Cost, starts: Sequence[Array]
) -> _Solution | None:
    """Refine the cores until they give the cost of their solution accurately."""
    tensors, dims, sectors = problem
    wide = [as_double(A) for A in tensors]
    eye = identity(len(starts[0]), starts[0])
    allowed = None  # the weight that a core may lack, once the cost is known
    margin = _RELATIVE_MARGIN if cost.is_discarded_weight else 1
    for _ in range(_MOST_CORES):
        cores = [_find_core(A, dims, sectors, cost, allowed) for A in wide]
        if not any(core.missing for core in cores):
            return None
        cuts = cuts_of(problem.with_tensors(core.tensor for core in cores))
        missing = max(core.missing for core in cores)
        # Stop refining at the level of rounding errors, which can hold the missing
        # weight above any limit.
        least = missing if allowed is None else min(missing, allowed)
        is_finest = least <= 4 * _NOISE * eps(wide[0])
        # An entropy has no digits below the rounding errors of the missing weight, but
        # a discarded weight has.
        accept_inaccurate = is_finest and not cost.is_discarded_weight

        # A core that is too coarse for a start's cost is also too coarse for the
        # result.
        rivals = _bounds([eye, *starts], cores, cuts, cost)
        found = min(rivals, key=lambda bounds: bounds.lower)
        if found.are_within(_ACCURACY / margin) or accept_inaccurate:
            small = (convert(core.tensor, eye) for core in cores)
            U, run = solve(problem.with_tensors(small))
            (found,) = _bounds([U], cores, cuts, cost)
            if found.is_accurate or accept_inaccurate:
                return _Solution(found, run, rivals[:2], cuts)
        if is_finest:
            return None
        error = _ACCURACY / 2 * found.lower / margin
        weight = cost.allowed_weight(error, found.lower, cores[0].schmidt_count)
        allowed = min(missing / 4, weight)
    return None


def _winner(
    problem: Problem, solution: _Solution, cost: Cost, tol: float, recorded: Cost | None
) -> tuple[Array, Run]:
    """The best of the solution, the identity and the first start, and its run.

    The full tensor is used only where the bounds overlap.
    """
    found, run, rivals, cuts = solution
    like = as_double(problem.tensors[0][:1, :1, :1])
    contenders = _contenders(found, rivals, cost, tol)
    best = contenders[0]
    if len(contenders) > 1 or not found.is_accurate:
        cuts = cuts_of(problem.with_tensors(map(as_double, problem.tensors)))

    def cost_of(U: Array, kind: Cost) -> float:
        return float(mean_cost(cuts, convert(U, like), kind))

    if len(contenders) > 1:
        costs = [cost_of(U, cost) for U in contenders]
        best = contenders[costs.index(min(costs))]
    is_solution = best is found.unitary
    if recorded is None or (is_solution and found.is_accurate):
        return best, run
    last = cost_of(best, recorded)
    return best, run.ending_with(last) if is_solution else Run([last], run.stop_reason)


def best_on_rough_core(
    problem: Problem, candidates: Callable[[list[Cut]], list[Array]]
) -> Array | None:
    """The candidate of least entropy, if bounds prove that it beats the identity.

    ``candidates`` gets the cuts of the cores. The result is the identity if no
    candidate can gain much, and None if the cores cannot decide.
    """
    tensors, dims, sectors = problem
    cost = Cost(precision=eps(tensors[0]))
    wide = map(as_double, tensors)
    cores = [_find_core(A, dims, sectors, cost, None, _ROUGH_ACCURACY) for A in wide]
    if not any(core.missing for core in cores):
        return None
    cuts = cuts_of(problem.with_tensors(core.tensor for core in cores))
    eye = identity(len(tensors[0]), tensors[0])
    untouched, *others = _bounds([eye, *candidates(cuts)], cores, cuts, cost)
    best = min(others, key=lambda bounds: bounds.lower)
    if best.upper < untouched.lower - cost.noise(untouched.lower):
        return best.unitary
    return eye if untouched.upper <= (1 + _ROUGH_ACCURACY) * best.lower else None


def cores_within(problem: Problem, weight: float) -> Problem | None:
    """The problem on cores that each lack at most this weight, or None without any."""
    tensors, dims, sectors = problem
    cores = [_find_core(A, dims, sectors, Cost(), weight / 2) for A in tensors]
    if not any(0 < core.missing <= weight for core in cores):
        return None
    pairs = zip(cores, tensors)
    return problem.with_tensors(
        x.tensor if x.missing <= weight else A for x, A in pairs
    )


def _contenders(
    found: _Bounds, rivals: list[_Bounds], cost: Cost, tol: float
) -> list[Array]:
    """The unitaries that may have the least true cost, with the identity first."""
    noise = cost.noise(found.upper)
    eye, start = rivals
    if abs(eye.lower - start.lower) <= noise:
        rivals = [eye]
    least_upper = min(x.upper for x in (found, *rivals))
    kept = [x for x in rivals if x.lower <= least_upper]
    if all(x.lower - found.lower > tol * found.lower + noise for x in kept):
        kept.append(found)
    return [x.unitary for x in kept]


def _bounds(
    unitaries: list[Array], cores: list[_Core], cuts: list[Cut], cost: Cost
) -> list[_Bounds]:
    """For each unitary, bounds on the true cost from the cost on the cores.

    Every cost is Schur-concave. So the cost is least if all the missing weight joins
    the largest Schmidt weight. The cost is highest if the missing weight forms new,
    equal Schmidt weights.
    """
    xp = get_namespace(cores[0].tensor)
    stack = convert(xp.stack(unitaries), cores[0].tensor)
    costs = []
    for core, cut in zip(cores, cuts):
        p = cut.weights(stack, cost) * (1 - core.missing)  # [unitary, weight]
        extra = zeros((len(p), core.schmidt_count), p)
        least = xp.concatenate([p[:, :1] + core.missing, p[:, 1:], extra], axis=1)
        most = xp.concatenate([p, extra + core.missing / core.schmidt_count], axis=1)
        costs.append(cost.of(xp.stack([least, most])))
    lower, upper = mean(costs)
    return [_Bounds(U, float(x), float(y)) for U, x, y in zip(unitaries, lower, upper)]


def _find_core(
    A: Array,
    dims: Dims,
    sectors: Sectors | None,
    cost: Cost,
    allowed: float | None,
    accuracy: float | None = None,
) -> _Core:
    """The core of ``A[k, a, b]``, or A itself if its legs have many heavy states."""
    count = schmidt_count(A, dims)
    noise = _NOISE * eps(A)
    core, total = moderate(A)
    if not total:
        return _Core(A, 0.0, count)

    def allowed_on_leg(spectrum: Array) -> float:
        """Each of the two legs may lose half of the weight."""
        weight = allowed
        if weight is None:
            expected = _EXPECTED_SHARE * float(cost.of(spectrum / total))
            error = (accuracy or _ACCURACY) * expected
            weight = cost.allowed_weight(error, expected, count)
        return total * max(weight / 2, noise)

    has_blocks = may_have_blocks(A, sectors)
    share = _LARGEST_SHARE_WITH_BLOCKS if has_blocks else _LARGEST_SHARE
    for _ in range(2):  # b, and then a
        k, a, b = core.shape
        most = int(share * b)
        projected = None
        # If the other legs have fewer states than this leg, a cut reduces it exactly.
        if k * a >= b and has_blocks:
            projected = _projected_with_blocks(core, allowed_on_leg, most)
        elif k * a >= b:
            projected = _projected(core.reshape(k * a, b), allowed_on_leg, most)
        if projected is not None:
            core = projected.reshape(k, a, -1)
        core = core.swapaxes(1, 2)
    if schmidt_count(core, dims) > share * count:
        return _Core(A, 0.0, count)
    weight = float(squared_norms(core.reshape(1, -1)))
    return _Core(core * weight**-0.5, max(1 - weight / total, 0.0) + noise, count)


def _projected_with_blocks(
    A: Array, allowed: Callable[[Array], float], most: int
) -> Array | None:
    """The result of `_projected` for the leg b of ``A[k, a, b]``, which has blocks."""

    def count_kept(weights: Array) -> int | None:
        return _count_kept(most, weights, allowed(weights))

    weights = schmidt_weights(A, allowed)
    if weights is not None:
        return heaviest_states(A, weights, count_kept)
    found = None
    if A.nbytes <= _CHEAP_SKETCH_BYTES:  # a tiny core needs no blocks
        found = _projected(
            A.reshape(-1, A.shape[2]), allowed, min(most, _FIRST_VECTORS)
        )
    return heaviest_eigenvectors(A, count_kept) if found is None else found


def _count_kept(
    most: int, weights: Array, limit: float, rest: float = 0.0
) -> int | None:
    """How many of these weights must stay, or None if that is more than ``most``.

    The weights come largest first. The weight ``rest`` is lost already, and the weight
    ``limit`` may be lost in all.
    """
    xp = get_namespace(weights)
    tails = xp.cumsum(xp.flip(abs(weights), (0,)), 0)
    last = max(int((tails > limit - rest).sum()) - 1, 0)
    # A multiplet stays whole, since rounding errors would choose among its states.
    floor = 0.999 * abs(weights[last]) + eps(weights) * weights[0]
    kept = max(last + 1, int((weights > floor).sum()))
    return kept if kept <= most else None


def _projected(M: Array, allowed: Callable[[Array], float], most: int) -> Array | None:
    """``M Q``, for few orthonormal columns Q that lose at most the allowed weight.

    The result is None if more than ``most`` columns are needed. The function
    ``allowed`` gets the known part of the spectrum of the matrix M. Q comes from a
    fixed random matrix and one power step.
    """
    xp = get_namespace(M)
    size = M.shape[1]
    total = float(squared_norms(M))
    if not (most and total):
        return None
    count = _FIRST_VECTORS
    for _ in range(_MOST_SEARCHES):
        is_complete = 2 * count > size
        P = M
        if not is_complete:
            sketch = dagger(dagger(M @ generic(size, count, M)) @ M)
            P = M @ qr_diagonal(sketch)[0]
        weights, V = eigh(gram(dagger(P)))
        tails = abs(total - xp.cumsum(weights, 0))  # the weight after each state
        limit = allowed(xp.concatenate([abs(weights), tails[-1:]]))
        rest = float(tails[-1])
        if is_complete or rest <= limit:
            break
        # If even an exponential decay would need most of the leg, a wider search is
        # useless.
        halfway = float(tails[count // 2 - 1])
        if not halfway > rest:
            return None
        needed = count + count / 2 * math.log(rest / limit) / math.log(halfway / rest)
        if needed > most:
            return None
        count = int(1.5 * needed)
    kept = _count_kept(most, weights, limit, 0.0 if is_complete else rest)
    return None if kept is None else P @ V[:, :kept]
