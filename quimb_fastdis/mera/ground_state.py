"""`mera_ground_state`: the binary MERA of least energy for a chain or a ring."""

import itertools
from dataclasses import replace

import autoray as ar
import numpy as np
from quimb.tensor import MERA, LocalHam1D
from tqdm import tqdm

from ..arrays.methods import TRUNCATING, MethodLike, as_method
from ..numerics.backend import (
    Array,
    Info,
    as_complex,
    as_double,
    as_float,
    convert,
    eps,
    is_complex,
)
from ..numerics.checks import (
    MAX_SIZE,
    Seed,
    as_rng,
    check_flag,
    check_info,
    check_int,
    check_real,
    check_size,
)
from ..numerics.entry import entry_point
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.matrices import dagger, identity
from ..numerics.tracing import stop_gradient, to_host
from .energy import energy_and_gradients, work
from .layers import Layers, grown, level_dims
from .network import from_network, to_network
from .ring import Ring
from .starts import dmrg_starts, random_start

# The bond dimension grows from here in steps of about 40%. Most of the work is then
# done where an iteration is cheap.
_FIRST_BOND, _GROWTH = 4, 1.4
# Local minima differ by half their error. So this many random starts run side by side,
# and the worse half is dropped after each eighth of the first stage's iterations.
_STARTS = 4
# The preconditioner is renewed after this many iterations. Its lower bound on the
# density-matrix eigenvalues is this share of the gradient's norm for each site.
_ROUND, _FLOOR, _MEMORY = 50, 0.1, 30


@entry_point
def mera_ground_state(
    ham: LocalHam1D,
    max_bond: int,
    *,
    init: MERA | None = None,
    max_iterations: int | None = None,
    tol: float = 1e-11,
    method: MethodLike = TRUNCATING,
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    max_size: int = MAX_SIZE,
) -> MERA:
    """Minimise the energy of a binary MERA, by preconditioned Riemannian L-BFGS.

    An iteration costs ``max_bond**9``. If the terms of a ring repeat, so do the tensors
    of each layer, and the cost grows as ``log L``. Otherwise it grows as L.

    Parameters
    ----------
    ham : LocalHam1D
        Hermitian terms between neighbours, on 2, 4, 8, ... sites of one dimension. It
        may be cyclic or open, and uniform or not.
    max_bond : int
        The largest bond dimension.
    init : MERA, optional
        A MERA to improve or to grow: from ``qtn.MERA.rand``, from `mps_to_mera` or an
        earlier result. By default, a ring whose terms repeat starts from the best of
        four random trees, and any other chain from DMRG and `mps_to_mera`.
    max_iterations : int, optional
        The most iterations in all, which are shared among the bond dimensions on the
        way. By default each gets from 1000 to 30, the fewer the more they cost.
    tol : float, optional
        Leave a bond dimension once an iteration lowers the energy by less than this
        fraction. The energy's constant part does not count.
    method : str, method object or callable, optional
        How `mps_to_mera` finds the disentanglers of the default start.
    seed : None, int or numpy.random.Generator, optional
        The source of the random starts, and of the new states as the MERA grows.
    info : dict, optional
        Receives ``"energy"``; ``"cost_history"``, the lowest energy so far at the start
        and after each iteration; ``"iterations"``; and ``"stop_reason"``.
    progbar : bool, optional
        Show a progress bar with the energy.
    max_size : int, optional
        The most elements that an intermediate array may have.

    Returns
    -------
    MERA
        Of norm 1, with an energy no higher than its start's. It has quimb's tags, and
        each tensor is an isometry from its ``left_inds``. Its backend is that of
        ``ham`` or, if that is NumPy, of ``init``. It is real if both are.

    References
    ----------
    G. Evenbly and G. Vidal, arXiv:0707.1454. M. Hauru, M. Van Damme and J. Haegeman,
    arXiv:2007.03638.
    """
    solver, rng = as_method(method), as_rng(seed)
    check_info(info)
    check_flag(progbar, "progbar")
    check_int(max_bond, "max_bond")
    if max_iterations is not None:
        check_int(max_iterations, "max_iterations", 0)
    tol, ring = check_real(tol, "tol"), Ring(ham)
    dtype, period = ring.terms.dtype, ring.period
    starts = (
        [] if init is None else [from_network(init, ring.length, ring.dim, dtype, rng)]
    )
    first = max(starts[0].dims[1:], default=1) if starts else max(_FIRST_BOND, ring.dim)
    if starts and first > max_bond:
        raise ValueError(
            f"init has the bond dimension {first}. Pass max_bond={first} or more."
        )
    if starts:  # a cheap trial with shared tensors may overtake a start that has none
        shared = starts[0].repeated(period)
        same = all(
            np.allclose(a, b, 0, 1e-12)
            for a, b in zip(shared.repeated(ring.length).tensors(), starts[0].tensors())
        )
        starts = [shared] if same else [starts[0], shared]
    _check_size(ring, max_bond, max([period, *(x.period for x in starts)]), max_size)
    if not starts and period == ring.length > 2:
        first = max_bond
        found = dmrg_starts(ring.terms, max_bond, solver, rng)
        starts = [from_network(x, ring.length, ring.dim, dtype, rng) for x in found]
    stages = _stages(ring, first, max_bond)
    starts = starts or [
        random_start(stages[0], period, ring.terms, rng) for _ in range(_STARTS)
    ]
    like = _result_type(ham, init, is_complex(starts[0].matrices[0]))

    budgets = [_iterations(dims, starts[-1].period) for dims in stages]
    if max_iterations is not None:
        ends = np.cumsum(budgets) / sum(budgets) * max_iterations
        budgets = np.diff(ends.round(), prepend=0).astype(int).tolist()
    with tqdm(total=sum(budgets), disable=not progbar) as bar:
        search = _Search(ring, as_double(like), tol, bar)
        best = search.best_of([grown(x, stages[0], rng) for x in starts], budgets[0])
        for dims, budget in zip(stages[1:], budgets[1:]):
            best = search.optimized(grown(best, dims, rng), budget)[0]
    if info is not None:
        run = Run(search.history, search.stop_reason)
        info.update(run.report(), energy=search.history[-1])
    return to_network(best, ring.length, like, init)


class _Search:
    """Runs of the optimiser on the device of ``like``, and their common record."""

    def __init__(self, ring: Ring, like: Array, tol: float, bar: tqdm) -> None:
        self.ring, self.like, self.tol, self.bar = ring, like, tol, bar
        self.terms = convert(ring.three_site_terms(), like)
        self.history: list[float] = []
        self.stop_reason = "max_iterations"

    def best_of(self, starts: list[Layers], budget: int) -> Layers:
        """Optimise the starts in turn, dropping the worse half until one is left."""
        results = [self.optimized(layers, 0) for layers in starts]
        # Only those run that have the fewest different tensors, and so cost the least.
        cheapest, trial = min(layers.period for layers in starts), budget // 8
        while len(results) > 1:
            for n, (layers, _) in enumerate(results):
                if layers.period == cheapest:
                    results[n], budget = self.optimized(layers, trial), budget - trial
            results = sorted(results, key=lambda result: result[1])[: len(results) // 2]
        return self.optimized(results[0][0], budget)[0]

    def optimized(self, layers: Layers, budget: int) -> tuple[Layers, float]:
        """The layers after at most ``budget`` iterations, and their cost."""
        last: dict[str, list[Array]] = {}

        def cost_function(matrices: list[Array]) -> tuple[float, list[Array]]:
            moved = replace(layers, matrices=matrices)
            cost, last["gradients"], last["densities"] = energy_and_gradients(
                moved, self.terms
            )
            return cost, last["gradients"]

        matrices = [convert(M, self.like) for M in layers.matrices]
        cost = cost_function(matrices)[0]
        self.history[-1:] = [min([self.ring.energy(cost), *self.history[-1:]])]
        self.stop_reason = "max_iterations"
        while budget > 0 and self.stop_reason == "max_iterations":
            options = Options(min(_ROUND, budget), self.tol, _MEMORY, self._record)
            densities = _regularized(matrices, layers.period, self.ring.length, **last)
            matrices, run = minimize(cost_function, matrices, densities, 0.0, options)
            cost, budget, self.stop_reason = (
                run.costs[-1],
                budget - _ROUND,
                run.stop_reason,
            )
        return replace(layers, matrices=[to_host(M) for M in matrices]), cost

    def _record(self, cost: float) -> None:
        self.history.append(min(self.ring.energy(cost), self.history[-1]))
        self.bar.set_postfix(energy=f"{self.history[-1]:.10g}", refresh=False)
        self.bar.update()


def _regularized(
    matrices: list[Array],
    period: int,
    length: int,
    gradients: list[Array],
    densities: list[Array],
) -> list[Array]:
    """The preconditioner's density matrices. Their floor falls with the gradient."""
    turns = (dagger(M) @ G for M, G in zip(matrices, gradients))
    size = sum(float((abs(X - dagger(X)) ** 2).sum()) for X in turns)
    floor = _FLOOR * (size * max(1, period // 2)) ** 0.5 + eps(matrices[0]) ** 0.75
    copies = (D.diagonal(0, -2, -1).sum(-1)[..., None, None] for D in densities)
    return [
        (D + floor * count * identity(D.shape[-1], D)) / length
        for D, count in zip(densities, copies)
    ]


def _stages(ring: Ring, bond: int, max_bond: int) -> list[list[int]]:
    """The dimensions of the levels, for each bond dimension on the way."""
    stages = [level_dims(ring.dim, min(bond, max_bond), ring.length)]
    while stages[-1] != level_dims(ring.dim, max_bond, ring.length):
        bond = max(bond + 2, int(_GROWTH * bond))
        stages.append(level_dims(ring.dim, min(bond, max_bond), ring.length))
    return stages


def _iterations(dims: list[int], period: int) -> int:
    """By default: 880, 310 and 135 at bond dimensions 4, 6 and 8 on a uniform ring."""
    return min(1000, max(30, int(1.5e5 / work(dims, period)[0] ** (1 / 3))))


def _check_size(ring: Ring, max_bond: int, period: int, max_size: int) -> None:
    def largest(bond: int) -> int:
        return work(level_dims(ring.dim, bond, ring.length), period)[1]

    if largest(max_bond) > check_real(max_size, "max_size"):
        fits = next(bond for bond in itertools.count(1) if largest(bond) > max_size) - 1
        cure = f"Use max_bond={fits} or less" if fits else "Use smaller sites"
        check_size(largest(max_bond), max_size, "An array of the contraction", cure)


def _result_type(ham: LocalHam1D, init: MERA | None, complex_entries: bool) -> Array:
    """An array with the result's backend, device and dtype."""
    arrays = [*ham.terms.values(), *(init.arrays[:1] if init is not None else ())]
    like = next((x for x in arrays if ar.infer_backend(x) != "numpy"), arrays[0])
    like = stop_gradient(as_float(like, "ham")).real
    return as_complex(like) if complex_entries else like
