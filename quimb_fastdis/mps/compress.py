"""Gates, and an MPS of small bond for the state that they leave, found together."""

import math
from dataclasses import replace

from quimb.tensor import TensorNetwork
from tqdm import tqdm

from ..arrays.batch import report_run
from ..arrays.methods import Clifford, Converged, Identity, MethodLike, as_method
from ..network.inplace import inplace_variant
from ..numerics.backend import Info, resolved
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
from ..numerics.lbfgs import Run
from ..numerics.matrices import dagger, identity
from ..numerics.split import EXACT, Truncation
from .as_mps import as_open_chain
from .bonds import disentangle_bonds
from .chain import Chain
from .fit import FIT_MEMORY, Ansatz, FitOptions, fit, is_exact
from .layers import Gates
from .layouts import as_layout
from .mps_chain import MpsChain
from .multistart import multistart

# Small weights decide a truncation, and the identity is a better start than a far gate.
SMALL_WEIGHTS = Converged(alpha=0.25, init="identity", max_iterations=30, tol=1e-4)
# The disentangler's working copy may lose this share of what plain truncation does.
_NEGLIGIBLE_SHARE = 1e-6


@entry_point
def compress_mps(
    psi: TensorNetwork,
    max_bond: int,
    layers: int,
    *,
    layout: str = "brickwork",
    cutoff: float = 0.0,
    max_iterations: int = 1000,
    tol: float = 1e-6,
    method: MethodLike = SMALL_WEIGHTS,
    seed: Seed = None,
    info: Info | None = None,
    progbar: bool = False,
    inplace: bool = False,
    max_size: int = MAX_SIZE,
) -> tuple[TensorNetwork, Gates]:
    """Find gates and an MPS phi of small bond, such that ``gates·psi`` is close to phi.

    ::

         |  [===] [===]  |
        [===] [===] [===]     ≈     |  |  |  |  |  |
         O===O=O===O=O===O          o--o--o--o--o--o

    A disentangler gives the first gates. Then they and phi are fitted together. The
    result is never worse than truncating ``psi`` with no gates.

    Parameters
    ----------
    psi : MatrixProductState or MatrixProductOperator
        Open, in any gauge and of any norm. On an operator M the gates act on the
        lower legs, which leaves ``M M†`` as it was.
    max_bond : int
        The largest bond of phi.
    layers : int
        The number of layers of gates.
    layout : {"brickwork", "staircase", "sweep"}, optional
        The bonds of a layer; see `disentangle_mps`.
    cutoff : float, optional
        The relative weight that each bond may discard, in order to stay below
        ``max_bond`` (quimb's ``"rsum2"``).
    max_iterations : int, optional
        The most iterations of the fit.
    tol : float, optional
        End the fit once an iteration lowers ``-log(fidelity)`` by less than this
        fraction, or 150 of them by less than 10⁴ times as much.
    method : str, method object or callable, optional
        How to find the first gates; see `find_disentangler`. The default is a short
        descent of the Rényi-¼ entropy from the identity. The gates of ``"clifford"``
        and ``"identity"`` stay as they are, and only phi is fitted.
    seed : None, int or numpy.random.Generator, optional
        The source of the random vectors, and of the noise on the fit's start.
    info : dict, optional
        Receives ``"fidelity"``, of phi with ``gates·psi``; ``"plain_fidelity"``, of
        truncation alone; ``"discarded"``, which is one minus the first; ``"gates"``;
        ``"cur_orthog"``; and the fit's ``"cost_history"``, ``"iterations"`` and
        ``"stop_reason"``. The fidelity is exact unless the layers are many and the
        chain long, and then ``"simulation_discarded"`` is above zero.
    progbar : bool, optional
        Show a progress bar.
    inplace : bool, optional
        Change ``psi`` itself into phi, as ``compress_mps_`` does.
    max_size : int, optional
        The most elements that a pair of sites, or the cached environments, may have.

    Returns
    -------
    phi : MatrixProductState or MatrixProductOperator
        With the norm, backend and dtype of ``psi``. As the result of a fit, it is a
        constant for automatic differentiation.
    gates : list of (array, (int, int))
        As from `disentangle_mps`.
    """
    solver, rng, bonds_of = as_method(method), as_rng(seed), as_layout(layout)
    check_info(info)
    check_flag(progbar, "progbar")
    check_flag(inplace, "inplace")
    truncation = Truncation(check_int(max_bond, "max_bond"), cutoff)
    check_int(layers, "layers", 0)
    check_int(max_iterations, "max_iterations", 0)
    tol = check_real(tol, "tol")
    psi = as_open_chain(psi, max_size, inplace)
    chain = MpsChain(psi, 0, EXACT, max_size, no_gradient=True)
    if chain.is_zero():
        raise ValueError("psi is zero, so it is not a state.")
    # The optimiser stores two vectors of all gates' entries for each step it remembers.
    entries = sum(math.prod(chain.dims(i)) ** 2 for i in bonds_of(psi.L - 1, 0))
    history = 2 * FIT_MEMORY * layers * max(entries, 1)
    if layers > psi.L:  # with fewer, the environments are larger, and are checked later
        check_size(history, max_size, f"The fit of layers={layers}", "Use fewer layers")
    target = chain.copy()
    target.compress(0)
    by_layer = [bonds_of(psi.L - 1, layer) for layer in range(layers)]
    bonds = [i for layer in by_layer for i in layer][::-1]
    eyes = [identity(math.prod(target.dims(i)), target.sites[0]) for i in bonds]
    plain = Ansatz(_truncated(target, truncation), [], [])
    plain_cost = plain.cost(target)[0]

    with tqdm(total=max_iterations, disable=not progbar) as bar:
        options, starts = (
            FitOptions(max_iterations, tol, bar.update),
            [Ansatz(plain.start, eyes, bonds)],
        )
        if not is_exact(plain_cost, target):
            widest = 2 * max(max_bond, target.largest_bond())
            negligible = _NEGLIGIBLE_SHARE * min(plain_cost, 1) / len(target)
            working = target.copy(Truncation(widest, negligible))
            working.gates = []
            for layer in by_layer:
                disentangle_bonds(working, layer, solver, rng)
            starts.append(
                Ansatz(
                    _truncated(working, truncation), working.gates_undone(bonds), bonds
                )
            )
        if isinstance(solver, Clifford | Identity):
            best, run = _fit_state_alone(starts, target, options)
        else:
            best, run = multistart(starts, target, options, rng, move_start=True)

    cost, phase, lost = best.measure(target)
    phi = best.start
    chain.sites, chain.center = list(phi.sites), phi.center
    chain.sites[phi.center] = phi.sites[phi.center] * phase.conj()
    gates = [
        (resolved(dagger(gate)).reshape(target.dims(i) * 2), (i, i + 1))
        for gate, i in zip(best.gates[::-1], bonds[::-1])
    ]
    results = Info(fidelity=math.exp(-cost), plain_fidelity=math.exp(-plain_cost))
    results.update(discarded=-math.expm1(-cost), simulation_discarded=lost, gates=gates)
    report_run(results, run)
    return chain.deliver(psi, inplace, info, **results), gates


compress_mps_ = inplace_variant(compress_mps)


def _truncated(chain: Chain, truncation: Truncation) -> Chain:
    small = chain.copy(truncation)
    small.compress(0)
    return small


def _fit_state_alone(
    starts: list[Ansatz], target: Chain, options: FitOptions
) -> tuple[Ansatz, Run]:
    """The best start, with its state fitted to what its gates make of the target."""
    best = min(starts, key=lambda ansatz: ansatz.cost(target)[0])
    limit = Truncation(4 * max(target.largest_bond(), best.start.largest_bond()), 1e-16)
    alone, run = fit(
        Ansatz(best.start, [], []),
        best.undone(target, 0, limit),
        options,
        move_start=True,
    )
    fitted = replace(best, start=alone.start)
    return min(best, fitted, key=lambda ansatz: ansatz.cost(target)[0]), run
