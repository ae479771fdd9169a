"""The two aims of the default method: less entropy, and less loss in a truncation."""

from collections.abc import Callable

from ...numerics.backend import Array, Dims, Info, as_double, convert, eps
from ...numerics.jit import jit_checked
from ...numerics.matrices import identity
from ...numerics.split import SPLIT_NOISE, Truncation
from ...numerics.tracing import choose, known_to_hold
from ..charges import Sectors
from ..cuts.choice import cuts_of
from ..cuts.cut import Cut
from ..objectives import Cost
from ..problem import Problem
from .core import best_on_rough_core, least_count_to_polish, may_have_core
from .least_loss import LossDescent, either, truncated_after
from .polish import Point, either_point, point_at, polar_steps, von_neumann_at

# After a quench, the best large gate is near the identity. Löwdin's gate then leaves 15
# to 40% more entropy than "polished", and this many steps from the identity 0 to 5%.
_STEPS_FROM_IDENTITY = 3

# The tolerance of these steps, which is the default of the polished method.
_TOL = 2e-2


def less_entropy(problem: Problem, start: Array) -> Array:
    """The ``start[..., (i, j), k]`` or a gate near the identity, whichever is better.

    The result is the identity unless it leaves less von Neumann entropy.
    """
    tensors, dims, sectors = problem
    A = tensors[0]
    if A.ndim == 3 and may_have_core(problem, least_count_to_polish(A)):

        def candidates(cuts: list[Cut]) -> list[Array]:
            eye = convert(identity(len(A), A), cuts[0].tensor)
            stepped = _stepped(cuts, point_at(cuts, eye), sectors)
            return [start, convert(stepped.unitary, A)]

        U = best_on_rough_core(problem, candidates)
        if U is not None:
            return U
    return _less_entropy(start, dims, sectors, *tensors)


def _stepped(cuts: list[Cut], point: Point, sectors: Sectors | None) -> Point:
    return polar_steps(cuts, point, _STEPS_FROM_IDENTITY, _TOL, sectors)[0]


@jit_checked
def _less_entropy(
    start: Array, dims: Dims, sectors: Sectors | None, *tensors: Array
) -> Array:
    """`less_entropy` on the full tensors, each an argument of its own for JAX's jit."""
    A = tensors[0]
    noise = 8 * eps(A)
    cuts = cuts_of(Problem(tensors, dims, sectors))
    found = point_at(cuts, start)
    untouched = point_at(cuts, identity(A.shape[-3], A, A.shape[:-3]))
    start_is_better = found.renyi_2 < untouched.renyi_2
    if not known_to_hold(start_is_better):
        found = either_point(start_is_better, found, _stepped(cuts, untouched, sectors))
    after = von_neumann_at(cuts, found)
    # The Rényi-2 entropy is a lower bound, which often saves a diagonalisation.
    if known_to_hold(after < untouched.renyi_2 - noise):
        return found.unitary
    has_gained = after < von_neumann_at(cuts, untouched) - noise
    return choose(has_gained[..., None, None], found.unitary, untouched.unitary)


def less_loss(
    problem: Problem,
    truncation: Truncation,
    start: Array,
    least_entropy: Callable[[], Array],
    info: Info | None,
) -> Array:
    """A gate for one tensor, after which ``max_bond`` cuts no more than with no gate.

    If no gate is needed to fit ``max_bond``, the result is the gate
    ``least_entropy()``, provided that the tensor still fits.
    """
    (A,), _, sectors = problem
    rank = truncation.max_bond
    assert rank is not None
    allowed = max(truncation.cutoff, (SPLIT_NOISE * eps(A)) ** 2)
    # A discarded weight is often below the rounding errors of single precision.
    wide = as_double(A)
    (cut,) = cuts_of(problem.with_tensors([wide]))
    eye = identity(len(A), A)
    untouched = truncated_after(cut, convert(eye, wide), rank)

    fits = untouched.loss <= allowed
    harmless = eye
    if not known_to_hold(~fits):
        U = least_entropy()
        is_harmless = truncated_after(cut, convert(U, wide), rank).loss <= allowed
        if info is not None and not known_to_hold(is_harmless):
            info.update(dict.fromkeys(["cost_history", "iterations", "stop_reason"]))
        harmless = choose(is_harmless, U, eye)
        if known_to_hold(fits):
            return harmless

    rival = truncated_after(cut, convert(start, wide), rank, untouched)
    better = either(rival.loss < untouched.loss, rival, untouched)
    best, run = LossDescent(cut, rank, sectors).run(better)
    if info is not None and run is not None:
        info.update(run.report())
    noise = Cost(rank=rank, precision=eps(A)).noise(untouched.loss)
    U = choose(best.loss < untouched.loss - noise, convert(best.unitary, A), eye)
    return choose(fits, harmless, U)
