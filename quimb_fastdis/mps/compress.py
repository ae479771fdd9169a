"""`compress_mps`: gates that let an MPS be truncated with less error."""

import math
from dataclasses import replace

from quimb.tensor import TensorNetwork
from tqdm import tqdm

from ..arrays.methods import Converged, MethodLike, as_method
from ..network.inplace import inplace_variant
from ..numerics.backend import Info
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
from ..numerics.lbfgs import Options, Run
from ..numerics.split import EXACT, Truncation
from .ansatz import Ansatz, is_exact
from .as_mps import as_open_chain
from .bonds import disentangle_bonds
from .chain import Chain
from .fit import FIT_MEMORY, fit
from .gates import Gate, Gates, inverted
from .layouts import as_layout
from .mps_chain import MpsChain
from .multistart import multistart

# The default method. Small Schmidt values decide a truncation's error, so it takes a
# low Rényi order. Gates near the identity raise the neighbouring bonds' ranks the
# least.
SMALL_WEIGHTS = Converged(alpha=0.25, init="identity", max_iterations=30, tol=1e-4)
# The working copy on which the first gates are found may lose this share of what plain
# truncation does, which keeps its bond dimension low.
_NEGLIGIBLE_SHARE = 1e-6

# A fit from identity gates starts slower than one from the disentangler's gates, but
# over 13 states it ends as low. So the second must lead by this factor after its trial.
_LEAD = 3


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
    """Find gates, and an MPS phi of small bond dimension that is near ``gates·psi``.

    ::

         |  [===] [===]  |
        [===] [===] [===]     ≈     |  |  |  |  |  |
         O===O=O===O=O===O          o--o--o--o--o--o

    The gates and phi are fitted together, from identity gates or from those of a
    disentangler. The result is never worse than truncating ``psi`` with no gates.

    Parameters
    ----------
    psi : MatrixProductState or MatrixProductOperator
        Open, in any gauge and of any norm. On an operator M the gates act on the
        lower legs, which leaves ``M M†`` as it was.
    max_bond : int
        The largest bond dimension of phi.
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
        fraction.
    method : str, method object or callable, optional
        How to find the first gates; see `find_disentangler`. The default is a short
        optimisation of the Rényi-¼ entropy from the identity. The gates of
        ``"clifford"`` and ``"identity"`` stay as they are, and only phi is fitted.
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
        With the norm, backend and dtype of ``psi``. It carries no gradient.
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
    target = chain.truncated(EXACT)
    by_layer = [bonds_of(psi.L - 1, layer) for layer in range(layers)]
    eyes = target.identities(i for bonds in by_layer for i in bonds)
    plain = target.truncated(truncation)
    guesses, plain_cost = [Ansatz(plain, eyes[::-1])], Ansatz(plain, []).cost(target)
    if not is_exact(plain_cost, target):
        widest = 2 * max(max_bond, target.largest_bond())
        negligible = _NEGLIGIBLE_SHARE * min(plain_cost, 1) / len(target)
        working, first_gates = target.copy(Truncation(widest, negligible)), list[Gate]()
        for bonds in by_layer:
            first_gates += disentangle_bonds(working, bonds, solver, rng)
        guesses.append(Ansatz(working.truncated(truncation), inverted(first_gates)))
    with tqdm(total=max_iterations, disable=not progbar) as bar:
        options = Options(max_iterations, tol, on_step=lambda _: bar.update())
        if solver.is_discrete:
            best, run = _fit_state_alone(guesses, target, options)
        else:
            best, run = multistart(guesses, target, options, rng, True, _LEAD)
    cost, phase, lost = best.measure(target)
    chain.sites, chain.center = list(best.start.sites), best.start.center
    chain.sites[chain.center] = chain.sites[chain.center] * phase.conj()
    gates = target.for_users(inverted(best.gates))
    results = Info(fidelity=math.exp(-cost), plain_fidelity=math.exp(-plain_cost))
    results.update(discarded=-math.expm1(-cost), simulation_discarded=lost, gates=gates)
    return chain.deliver(psi, inplace, info, **results, **run.report()), gates


compress_mps_ = inplace_variant(compress_mps)


def _fit_state_alone(
    guesses: list[Ansatz], target: Chain, options: Options
) -> tuple[Ansatz, Run]:
    """The best guess, with its gates fixed and only its state fitted."""
    best = min(guesses, key=lambda ansatz: ansatz.cost(target))
    limit = Truncation(4 * max(target.largest_bond(), best.start.largest_bond()), 1e-16)
    goal = target.after(inverted(best.gates), limit)
    alone, run = fit(Ansatz(best.start, []), goal, options, move_start=True)
    fitted = replace(best, start=alone.start)
    return min(best, fitted, key=lambda ansatz: ansatz.cost(target)), run
