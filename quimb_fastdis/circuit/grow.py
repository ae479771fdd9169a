"""A brickwork circuit that prepares a qubit chain from zeros, in NumPy."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from ..arrays.methods import Method
from ..mps.chain import Chain
from ..mps.overlap import Overlap, bonds_of
from ..numerics.checks import check_size
from ..numerics.lbfgs import Run, curvature_basis, minimize
from ..numerics.linalg import polar
from ..numerics.matrices import dagger, gaussian
from ..numerics.split import Truncation

# A circuit that costs more than this per site to contract is fitted in slabs of a few
# layers, between truncated states. It is still measured exactly up to _MEASURE_WORK.
_FIT_WORK, _MEASURE_WORK = 2**18, 2**24
_SLAB_LAYERS, _SLAB_ENDS = 4, Truncation(32, 1e-8)
_SIMULATION = Truncation(256, 1e-14)
# The preconditioner is renewed after this many iterations.
_ROUND = 150


class Brickwork:
    """The gates of ``layers``, in the order of `bonds_of`, that act on zeros."""

    def __init__(self, sites: int, layers: range, gates: np.ndarray) -> None:
        self.layers, self.gates = layers, gates
        self.bonds = bonds_of(sites, layers)
        self.zeros = [np.array([1, 0], complex).reshape(1, 2, 1, 1)] * sites

    def members(self, layers: range) -> list[int]:
        """The numbers of the gates in some layers."""
        return [n for n, (t, _) in enumerate(self.bonds) if t in layers]

    def before(self, layer: int, truncation: Truncation) -> Chain:
        """The state that enters a layer."""
        chain = Chain(self.zeros, 0, truncation)
        for n in self.members(range(layer)):
            chain.apply(self.gates[n], self.bonds[n][1], True)
        return chain

    def undone(self, target: Chain, layer: int) -> Chain:
        """The target, with the layers from this one on taken back."""
        chain = target.copy()
        chain.truncation = _SLAB_ENDS
        for n in self.members(range(layer, self.layers.stop))[::-1]:
            chain.apply(dagger(self.gates[n]), self.bonds[n][1], False)
        return chain

    def overlap(self, target: Chain) -> Overlap:
        """The whole circuit between zeros and the target."""
        return _overlap(target.sites, self.zeros, self.layers)

    def log_fidelity(self, target: Chain) -> tuple[float, float]:
        """The logarithm of the fidelity, and the weight discarded in finding it."""
        overlap = self.overlap(target)
        if overlap.work <= _MEASURE_WORK * len(target):
            return overlap.log_fidelity(self.gates), 0.0
        last = self.layers[-1:]
        state = self.before(last.start, _SIMULATION)
        overlap = _overlap(target.sites, state.sites, last)
        return overlap.log_fidelity(self.gates[self.members(last)]), state.discarded


def _overlap(
    bra: Sequence[np.ndarray], ket: Sequence[np.ndarray], layers: range
) -> Overlap:
    bra, ket = ([x[:, :, 0].astype(complex) for x in sites] for sites in (bra, ket))
    return Overlap(bra, ket, layers)


def from_disentanglers(
    chain: Chain, depth: int, method: Method, rng: Generator
) -> tuple[Brickwork, dict[int, np.ndarray]]:
    """Disentangle the chain, and run that backwards from the product state left.

    Also returns the one-qubit gates of the sites that no two-qubit gate reaches.
    """
    undone: list[tuple[np.ndarray, int]] = []
    for layer in range(depth):
        chain.gates = []
        chain.disentangle_layer(layer % 2, method, rng)
        undone += sorted(chain.gates, key=lambda gate: -gate[1])
    lost, chain.truncation = chain.discarded, Truncation(1)
    chain.compress(0)
    chain.discarded = lost  # the step to a product state shows in the fidelity
    turns = dict(enumerate(rotation(site) for site in chain.sites))
    gates = [
        dagger(gate.reshape(4, 4))
        @ np.kron(turns.pop(i, np.eye(2)), turns.pop(i + 1, np.eye(2)))
        for gate, i in undone[::-1]
    ]
    first = (depth - 1) % 2  # so that the last layer is the even one
    stack = np.array(gates, complex).reshape(-1, 4, 4)
    return Brickwork(len(chain), range(first, first + depth), stack), turns


def rotation(qubit: np.ndarray) -> np.ndarray:
    """A unitary that turns zero into this state."""
    a, b = qubit.reshape(2) / np.linalg.norm(qubit)
    return np.array([[a, -b.conj()], [b, a.conj()]], complex)


def fit(
    circuit: Brickwork,
    target: Chain,
    max_iterations: int,
    tol: float,
    rng: Generator,
    on_step: Callable[[], object],
) -> Run:
    """Raise the circuit's fidelity, moving all of its gates together."""
    start, costs = circuit.gates, [-circuit.log_fidelity(target)[0]]
    if costs[0] < 1e-13 * len(start):
        return Run(start, costs, "converged")
    # Real gates are a saddle among complex ones, and no overlap at all has no slope.
    size = min(0.02, 0.3 * (costs[0] / len(start)) ** 0.5)
    circuit.gates = polar(start + size * gaussian(rng, start.shape, like=start))
    slabs = [circuit.layers]
    if circuit.overlap(target).work > min(_FIT_WORK * len(target), target.max_size / 4):
        starts = range(0, len(circuit.layers), _SLAB_LAYERS)
        slabs = [circuit.layers[n : n + _SLAB_LAYERS] for n in starts]
    reason, share = "max_iterations", max(_ROUND // len(slabs), 10)
    while len(costs) <= max_iterations and reason == "max_iterations":
        reasons = set()
        for slab in slabs:
            budget = min(share, max_iterations + 1 - len(costs))
            run = _fit_slab(circuit, target, slab, budget, tol, on_step)
            costs += run.costs[1:]
            reasons.add(run.stop_reason)
        reason = "max_iterations" if "max_iterations" in reasons else "converged"
    if -circuit.log_fidelity(target)[0] > costs[0]:
        circuit.gates = start
    return Run(circuit.gates, costs, reason)


def _fit_slab(
    circuit: Brickwork,
    target: Chain,
    slab: range,
    max_iterations: int,
    tol: float,
    on_step: Callable[[], object],
) -> Run:
    members, state = circuit.members(slab), circuit.before(slab.start, _SLAB_ENDS)
    overlap = _overlap(circuit.undone(target, slab.stop).sites, state.sites, slab)
    check_size(overlap.work, target.max_size, "The circuit's cached environments")
    densities = []
    for n in members:
        i = circuit.bonds[n][1]
        M = state.pair(i).reshape(4, -1)
        densities.append(M @ dagger(M))
        state.apply(circuit.gates[n], i, True)
    W, preconditioner = curvature_basis(np.array(densities), 3e-3)

    def cost_function(gates: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = overlap.cost_and_gradient(gates @ dagger(W))
        return cost, gradient @ W

    gates = circuit.gates[members] @ W
    run = minimize(cost_function, gates, max_iterations, tol, preconditioner, on_step)
    circuit.gates[members] = polar(run.unitary @ dagger(W))
    return run
