"""`mera_ground_state`: the binary MERA of least energy for a chain or a ring."""

import itertools
import math
from dataclasses import replace

import autoray as ar
import numpy as np
from numpy.random import Generator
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
from ..numerics.checks import check_int, check_real, check_size
from ..numerics.coordinates import Curvature
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point
from ..numerics.info import update_info
from ..numerics.lbfgs import Options, Run, minimize
from ..numerics.matrices import dagger, identity
from ..numerics.multistart import TRIAL_SHARE, multistart, perturbed
from ..numerics.tracing import stop_gradient, to_host
from .energy import energy_and_gradients, work
from .quimb_mera import from_network, to_network
from .ring import Ring
from .starts import dmrg_start, mean_field, product_start, random_start
from .unit_cell import Layers, grown, level_dims

# The bond dimension grows from here, so most work is done where an iteration is cheap.
_FIRST_BOND = 4

# The bond dimension grows by about this factor at a time, through 4, 6, 8, 11, ... An
# iteration then costs 20 times more.
_GROWTH = 1.4

# This many random trees get a trial, since the errors of local minima differ by 50%.
_RANDOM_STARTS = 3

# The preconditioner is renewed after this many iterations, as the densities change.
_ROUND = 50

# The preconditioner divides by no eigenvalue below this share of the gradient's norm
# for each site.
_FLOOR = 0.1

# The number of steps that L-BFGS remembers. They cost nothing beside the contraction.
_MEMORY = 30

# A run that stops early gets noise of this size, since it may be on a saddle point.
_NOISE = 0.03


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
        earlier result. If a product state has a lower energy, it gets a trial too.
        By default, a ring whose terms repeat starts from the best of that product state
        and three random trees, and any other chain from DMRG and `mps_to_mera`.
    max_iterations : int, optional
        The most iterations in all, which are shared among the bond dimensions on the
        way. By default a bond dimension gets 30 to 1000, and a larger one gets fewer.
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

    See Also
    --------
    mps_to_mera : A MERA from a state.

    References
    ----------
    G. Evenbly and G. Vidal, arXiv:0707.1454. M. Hauru, M. Van Damme and J. Haegeman,
    arXiv:2007.03638.

    Examples
    --------
    The Heisenberg ring of eight sites has the exact energy -3.651:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> ham = qtn.ham_1d_heis(8, cyclic=True)
    >>> info = {}
    >>> mera = fd.mera_ground_state(ham, max_bond=4, seed=0, info=info)
    >>> print(f"{info['energy']:.2f}")
    -3.65
    """
    solver = as_method(method)
    rng = as_rng(seed)
    check_int(max_bond, "max_bond")
    if max_iterations is not None:
        check_int(max_iterations, "max_iterations", 0)
    tol = check_real(tol, "tol")
    ring = Ring(ham)
    given = None if init is None else _read_init(init, ring, max_bond, rng)
    period = ring.period if given is None else given.period
    _check_size(ring, max_bond, period, max_size)

    # Choose the starts, and the bond dimensions through which they grow.
    if given is not None:
        stages = _stages(ring, max(given.dims[1:], default=1), max_bond)
        starts = [given]
    elif ring.period == ring.length > 2:
        ring.put_weakest_term_last()
        stages = _stages(ring, max_bond, max_bond)
        starts = [dmrg_start(ring, mean_field(ring, rng), max_bond, solver, rng)]
    else:
        stages = _stages(ring, max(_FIRST_BOND, ring.dim), max_bond)
        starts = [
            random_start(stages[0], ring.period, ring.terms, rng)
            for _ in range(_RANDOM_STARTS)
        ]
    starts = [grown(layers, stages[0], rng) for layers in starts]
    budgets = _budgets(stages, ring.period, max_iterations)
    like = _result_type(ham, init, is_complex(starts[0].matrices[0]))

    with tqdm(total=sum(budgets), disable=not progbar) as bar:
        search = _Search(ring, as_double(like), tol, rng, bar)
        best, record = search.first_stage(starts, budgets[0])
        for dims, budget in zip(stages[1:], budgets[1:]):
            best, run = search.optimized(grown(best, dims, rng), budget)
            record = record.then(run)
    energies = [ring.energy(cost) for cost in record.costs]
    report = replace(record, costs=energies).report()
    update_info(info, Info(report, energy=energies[-1]))
    return to_network(best, ring.length, like, init, ring.first_site)


def _read_init(init: MERA, ring: Ring, max_bond: int, rng: Generator) -> Layers:
    """The user's start, with only its unit cell if it repeats as the ring does."""
    layers = from_network(init, ring.length, ring.dim, ring.terms.dtype, rng)
    bond = max(layers.dims[1:], default=1)
    if bond > max_bond:
        raise ValueError(
            f"init has the bond dimension {bond}. Pass max_bond={bond} or more."
        )
    shared = layers.repeated(ring.period)
    pairs = zip(shared.repeated(ring.length).tensors(), layers.tensors())
    repeats = all(np.allclose(a, b, rtol=0, atol=1e-12) for a, b in pairs)
    return shared if repeats else layers


class _Search:
    """Runs of the optimiser on the device of ``like``, under one progress bar."""

    def __init__(
        self, ring: Ring, like: Array, tol: float, rng: Generator, bar: tqdm
    ) -> None:
        self.ring = ring
        self.like = like
        self.tol = tol
        self.rng = rng
        self.bar = bar
        self.terms = convert(ring.three_site_terms(), like)
        self.lowest = math.inf

    def first_stage(self, starts: list[Layers], budget: int) -> tuple[Layers, Run]:
        """Give each start a short trial, and optimise the best.

        A given start competes with two more: a copy whose tensors repeat, and the best
        product state.
        """
        first, record = self.optimized(starts[0], 0)
        if first.period > max(2, self.ring.period):
            # A copy whose tensors repeat is cheap to optimise, and may overtake the
            # start.
            shared = first.repeated(self.ring.period)
            shared, run = self.optimized(shared, int(TRIAL_SHARE * budget))
            if run.costs[-1] < record.costs[-1]:
                starts = [shared]
            record = record.then(run)
        if budget:
            # If a product state has a lower energy, the start may be near a higher
            # local minimum.
            rival = product_start(self.ring, mean_field(self.ring, self.rng), self.rng)
            rival, run = self.optimized(grown(rival, first.dims, self.rng), 0)
            if run.costs[0] < record.costs[-1]:
                starts = [*starts, rival]
        best, run = multistart(starts, self.optimized, budget - record.iterations)
        return best, record.then(run)

    def optimized(self, layers: Layers, budget: int) -> tuple[Layers, Run]:
        """The layers after at most ``budget`` iterations, and the record of the run."""
        layers, record = self._descent(layers, budget)
        # An eigenstate has no gradient. Only noise tells a saddle point from a minimum.
        for _ in range(budget):
            if record.iterations >= budget:
                break
            noisy = [perturbed(M, _NOISE, self.rng) for M in layers.matrices]
            left = budget - record.iterations
            other, run = self._descent(replace(layers, matrices=noisy), left)
            gain = record.costs[-1] - run.costs[-1]
            if gain > 0:
                layers = other
            else:
                run = replace(run, stop_reason=record.stop_reason)
            record = record.then(run)
            if gain <= self.tol**0.5 * abs(record.costs[-1]):
                break
        return layers, record

    def _descent(self, layers: Layers, budget: int) -> tuple[Layers, Run]:
        """L-BFGS, in rounds that each have a new preconditioner."""
        gradients: list[Array] = []
        densities: list[Array] = []

        def cost_function(matrices: list[Array]) -> tuple[float, list[Array]]:
            nonlocal gradients, densities
            moved = replace(layers, matrices=matrices)
            cost, gradients, densities = energy_and_gradients(moved, self.terms)
            return cost, gradients

        matrices = [convert(M, self.like) for M in layers.matrices]
        cost, _ = cost_function(matrices)
        record = Run([cost], "max_iterations")
        for done in range(0, budget, _ROUND):
            if record.stop_reason != "max_iterations":
                break
            iterations = min(_ROUND, budget - done)
            options = Options(iterations, self.tol, _MEMORY, self._show)
            floored = _regularized(matrices, gradients, densities, layers.period)
            floored = [density / self.ring.length for density in floored]
            matrices, run = minimize(
                cost_function, matrices, Curvature(floored, 0.0), options
            )
            record = record.then(run)
        return replace(layers, matrices=[to_host(M) for M in matrices]), record

    def _show(self, cost: float) -> None:
        self.lowest = min(self.ring.energy(cost), self.lowest)
        self.bar.set_postfix(energy=f"{self.lowest:.10g}", refresh=False)
        self.bar.update()


def _regularized(
    matrices: list[Array], gradients: list[Array], densities: list[Array], period: int
) -> list[Array]:
    """The preconditioner's density matrices. Their floor falls with the gradient."""
    generators = [dagger(M) @ G for M, G in zip(matrices, gradients)]
    size = sum(float((abs(X - dagger(X)) ** 2).sum()) for X in generators)
    floor = _FLOOR * (size * max(1, period // 2)) ** 0.5 + eps(matrices[0]) ** 0.75
    result = []
    for density in densities:
        # The trace of the density matrix.
        copies = density.diagonal(0, -2, -1).sum(-1)[..., None, None]
        result.append(density + floor * copies * identity(density.shape[-1], density))
    return result


def _stages(ring: Ring, bond: int, max_bond: int) -> list[list[int]]:
    """The dimensions of the levels, for each bond dimension on the way."""
    stages = [level_dims(ring.dim, min(bond, max_bond), ring.length)]
    while stages[-1] != level_dims(ring.dim, max_bond, ring.length):
        bond = max(bond + 2, int(_GROWTH * bond))
        stages.append(level_dims(ring.dim, min(bond, max_bond), ring.length))
    return stages


def _budgets(
    stages: list[list[int]], period: int, max_iterations: int | None
) -> list[int]:
    """The number of iterations of each stage. A stage that costs more gets fewer.

    By default, a uniform ring gets 880, 310 and 135 at bond dimensions 4, 6 and 8.
    """
    flops = np.array([float(work(dims, period)[0]) for dims in stages])
    budgets = np.clip(1.5e5 / flops ** (1 / 3), 30, 1000).astype(int)
    if max_iterations is not None:
        ends = np.cumsum(budgets) / sum(budgets) * max_iterations
        budgets = np.diff(ends.round(), prepend=0).astype(int)
    return budgets.tolist()


def _check_size(ring: Ring, max_bond: int, period: int, max_size: int) -> None:
    def largest(bond: int) -> int:
        return work(level_dims(ring.dim, bond, ring.length), period)[1]

    if largest(max_bond) > check_real(max_size, "max_size"):
        fits = next(bond for bond in itertools.count(1) if largest(bond) > max_size) - 1
        cure = f"Use max_bond={fits} or less" if fits else "Use smaller sites"
        check_size(largest(max_bond), max_size, "An array of the contraction", cure)


def _result_type(ham: LocalHam1D, init: MERA | None, complex_entries: bool) -> Array:
    """An array with the result's backend, device and dtype."""
    arrays = list(ham.terms.values())
    if init is not None:
        arrays.append(init.arrays[0])
    like = next((x for x in arrays if ar.infer_backend(x) != "numpy"), arrays[0])
    like = stop_gradient(as_float(like, "ham")).real
    return as_complex(like) if complex_entries else like
