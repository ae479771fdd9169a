"""`compress_mps`: gates that let an MPS be truncated with less error."""

import math
from dataclasses import replace

from numpy.random import Generator
from quimb.tensor import TensorNetwork
from tqdm import tqdm

from ..arrays.methods import Converged, MethodLike, as_method
from ..numerics.backend import Info
from ..numerics.checks import check_int, check_real, check_size
from ..numerics.entry import MAX_SIZE, Seed, as_rng, entry_point, inplace_variant
from ..numerics.lbfgs import MEMORY, Options, Run
from ..numerics.split import EXACT, Truncation
from .base_chain import Gates
from .chain import Chain, inverted
from .fit.optimize import Ansatz, fit, is_exact
from .layers import as_layout, disentangle_layer
from .mps_chain import MpsChain
from .readers.as_mps import as_open_chain
from .readers.tenpy_mps import is_tenpy, tenpy_charges, tenpy_parities

# The default method. Small Schmidt values decide a truncation's error, so the method
# has a low Rényi order. It starts from the identity, since gates near the identity
# raise the ranks of the neighbouring bonds the least.
SMALL_WEIGHTS = Converged(alpha=0.25, init="identity", max_iterations=30, tol=1e-4)

# The first gates are found on a working copy. To keep its bond dimension low, the copy
# may lose this share of the weight that plain truncation loses.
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
    """Find gates, and an MPS phi of small bond dimension that is near ``gates·psi``.

    ::

        |  [==]  [==]  |
        [==]  [==]  [==]     ≈     |  |  |  |  |  |
        O==O==O==O==O==O           o--o--o--o--o--o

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
        The most iterations of the fit, including the trials of its two starts.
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
        truncation alone; ``"discarded"``, which is one minus the fidelity; ``"gates"``;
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

    See Also
    --------
    shrink_mps : Swaps and Clifford gates, which cost almost nothing to keep.
    apply_gates : Undoes the gates.
    transform_operator : Gives an operator in the frame of the gates.

    Examples
    --------
    The fidelity at bond dimension 2, by truncation alone and with two layers:

    >>> import quimb.tensor as qtn
    >>> import quimb_fastdis as fd
    >>> psi = qtn.MPS_rand_state(6, 4, seed=0)
    >>> info = {}
    >>> phi, gates = fd.compress_mps(psi, max_bond=2, layers=2, seed=0, info=info)
    >>> print(f"{info['plain_fidelity']:.2f} {info['fidelity']:.2f}")
    0.82 0.96

    In place:

    >>> psi, gates = fd.compress_mps_(psi, max_bond=2, layers=2, seed=0)
    >>> psi.max_bond()
    2
    """
    solver = as_method(method)
    rng = as_rng(seed)
    bonds_of = as_layout(layout)
    truncation = Truncation(check_int(max_bond, "max_bond"), cutoff)
    check_int(layers, "layers", 0)
    check_int(max_iterations, "max_iterations", 0)
    tol = check_real(tol, "tol")
    if is_tenpy(psi) and (tenpy_charges(psi) or tenpy_parities(psi)):
        raise ValueError(
            "psi carries charges, which the fitted gates cannot conserve. shrink_mps "
            "keeps them. For free gates, convert it first: psi = fd.as_mps(psi)"
        )
    psi = as_open_chain(psi, max_size, inplace)
    chain = MpsChain(psi, 0, EXACT, max_size, no_gradient=True)
    if chain.is_zero():
        raise ValueError("psi is zero, so it is not a state.")
    if layers > psi.L:  # fewer layers are checked later, by their environments
        # The optimiser stores two vectors of all entries for each step it remembers.
        entries = sum(math.prod(chain.dims(i)) ** 2 for i in bonds_of(psi.L - 1, 0))
        history = 2 * MEMORY * layers * max(entries, 1)
        check_size(history, max_size, f"The fit of layers={layers}", "Use fewer layers")

    # The first guess is plain truncation, with identity gates.
    target = chain.truncated(EXACT)
    by_layer = [bonds_of(psi.L - 1, layer) for layer in range(layers)]
    eyes = target.identities(i for bonds in by_layer for i in bonds)
    plain = target.truncated(truncation)
    plain_cost = Ansatz(plain, []).cost(target)
    guesses = [Ansatz(plain, eyes[::-1])]

    # The second guess is truncation after the disentangler's gates.
    if not is_exact(plain_cost, target):
        widest = 2 * max(max_bond, target.largest_bond())
        negligible = _NEGLIGIBLE_SHARE * min(plain_cost, 1) / len(target)
        working = target.fresh_copy(Truncation(widest, negligible))
        first_gates = []
        for bonds in by_layer:
            first_gates += disentangle_layer(working, bonds, solver, rng)
        guesses.append(Ansatz(working.truncated(truncation), inverted(first_gates)))

    with tqdm(total=max_iterations, disable=not progbar) as bar:
        options = Options(max_iterations, tol, on_step=lambda _: bar.update())
        if solver.is_discrete:
            best, run = _fit_state_alone(guesses, target, options, rng)
        else:
            best, run = fit(guesses, target, options, rng, move_start=True)

    cost, phase, simulation_discarded = best.measure(target)
    chain.sites = list(best.start.sites)
    chain.center = best.start.center
    chain.sites[chain.center] = chain.sites[chain.center] * phase.conj()
    gates = target.for_users(inverted(best.gates))
    report = Info(
        run.report(),
        fidelity=math.exp(-cost),
        plain_fidelity=math.exp(-plain_cost),
        discarded=-math.expm1(-cost),
        simulation_discarded=simulation_discarded,
        gates=gates,
    )
    return chain.deliver(psi, inplace, info, report), gates


compress_mps_ = inplace_variant(compress_mps)


def _fit_state_alone(
    guesses: list[Ansatz], target: Chain, options: Options, rng: Generator
) -> tuple[Ansatz, Run]:
    """The best guess, with its gates fixed and only its state fitted."""
    best = min(guesses, key=lambda ansatz: ansatz.cost(target))
    widest = 4 * max(target.largest_bond(), best.start.largest_bond())
    goal = target.after(inverted(best.gates), Truncation(widest, 1e-16))
    alone, run = fit([Ansatz(best.start, [])], goal, options, rng, move_start=True)
    fitted = replace(best, start=alone.start)
    return min(best, fitted, key=lambda ansatz: ansatz.cost(target)), run
