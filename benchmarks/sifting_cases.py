"""States on which to compare ways to shrink an MPS, and two baselines."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import quimb as qu
import quimb.tensor as qtn
from scipy import sparse
from scipy.sparse.linalg import eigsh

import quimb_fastdis as fd

Edges = Iterable[tuple[int, int]]


def spins(sites: int) -> np.ndarray:
    """``[site, state]``: the value ±1 of each spin in each basis state."""
    return 1 - 2 * np.indices([2] * sites, np.int8).reshape(sites, -1)


def spin_hamiltonian(
    sites: int, edges: Edges, zz: np.ndarray | float, flip: float, field: float = 0.0
) -> sparse.csr_array:
    """``Σ zz ZZ + flip (S+S- + S-S+) - field ΣX``."""
    z, states, edges = spins(sites), np.arange(2**sites), list(edges)
    couplings = np.broadcast_to(zz, len(edges))
    H = sparse.diags_array(sum(J * z[i] * z[j] for J, (i, j) in zip(couplings, edges)))
    bit = 1 << np.arange(sites)[::-1]
    terms = [(flip * (z[i] != z[j]), bit[i] + bit[j]) for i, j in edges if flip]
    terms += [(np.full(len(states), -field), x) for x in bit if field]
    for values, mask in terms:
        H = H + sparse.csr_array((values, (states, states ^ mask)))
    return H


def heisenberg_matrix(sites: int, edges: Edges) -> sparse.csr_array:
    """``Σ S·S`` over the edges."""
    return spin_hamiltonian(sites, edges, 0.25, 0.5)


def lowest(H: sparse.csr_array) -> np.ndarray:
    """The ground state."""
    start = np.random.default_rng(0).normal(size=H.shape[0])
    return eigsh(H, 1, which="SA", v0=start)[1].ravel()


def heisenberg(graph: nx.Graph, seed: int | None = None) -> np.ndarray:
    """The ground state on a graph, whose sites are shuffled if there is a seed."""
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted")
    names = np.arange(len(graph))
    if seed is not None:
        names = np.random.default_rng(seed).permutation(len(graph))
    return lowest(heisenberg_matrix(len(graph), names[np.array(graph.edges)]))


def qaoa(graph: nx.Graph) -> np.ndarray:
    """Two rounds for MaxCut, at the usual fixed angles of 3-regular graphs."""
    z = spins(len(graph))
    cut = sum((1 - z[i] * z[j]) / 2 for i, j in graph.edges)
    psi = np.ones(len(cut), complex)
    for gamma, beta in (0.488, 0.555), (0.898, 0.293):
        psi = (psi * np.exp(-1j * gamma * cut)).reshape([2] * len(graph))
        for axis in range(psi.ndim):
            psi = np.cos(beta) * psi - 1j * np.sin(beta) * np.flip(psi, axis)
        psi = psi.ravel()
    return psi


def molecule(atoms: str, frozen: int = 0, orbitals: int | None = None) -> np.ndarray:
    """The ground state in canonical STO-3G orbitals, with the two spins in turn."""
    from pyscf import fci, gto, mcscf, scf

    mol = gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)
    orbitals = orbitals or mol.nao - frozen
    pairs = mol.nelectron // 2 - frozen
    amplitudes = mcscf.CASCI(scf.RHF(mol).run(), orbitals, 2 * pairs).run().ci
    strings = fci.cistring.make_strings(range(orbitals), pairs)
    bits = (strings[:, None] >> np.arange(orbitals)) & 1  # [string, orbital]
    crossings = bits @ np.tri(orbitals, k=-1) @ bits.T
    places = bits @ 4 ** np.arange(orbitals)[::-1]
    psi = np.zeros(4**orbitals)
    psi[2 * places[:, None] + places] = amplitudes * (-1.0) ** crossings
    return psi


def molecular_mpo(atoms: str, frozen: int) -> tuple[qtn.MatrixProductOperator, float]:
    """The Hamiltonian on the qubits of `molecule`, and its least energy."""
    from pyscf import ao2mo, gto, mcscf, scf
    from quimb.operator import HilbertSpace, SparseOperatorBuilder

    mol = gto.M(atom=atoms, basis="sto-3g", symmetry=True, verbose=0)
    count = mol.nao - frozen
    space = mcscf.CASCI(scf.RHF(mol).run(), count, mol.nelectron - 2 * frozen).run()
    one_body, core_energy = space.get_h1eff()
    two_body = ao2mo.restore(1, space.get_h2eff(), count)
    qubits = HilbertSpace(range(2 * count))
    terms = SparseOperatorBuilder(hilbert_space=qubits, jordan_wigner=True)
    for p, q in np.argwhere(abs(one_body) > 1e-10).tolist():
        for spin in 0, 1:
            terms += one_body[p, q], ("+", 2 * p + spin), ("-", 2 * q + spin)
    for p, q, r, s in np.argwhere(abs(two_body) > 1e-10).tolist():
        for x, y in np.ndindex(2, 2):
            modes = 2 * p + x, 2 * r + y, 2 * s + y, 2 * q + x
            if modes[0] != modes[1] and modes[2] != modes[3]:
                terms += two_body[p, q, r, s] / 2, *zip("++--", modes)
    return fd.as_mps(terms.build_mpo(), cutoff=1e-20), space.e_tot - core_energy


def hydrogen(points: Iterable[tuple[float, float]]) -> np.ndarray:
    return molecule("; ".join(f"H 0 {x} {y}" for x, y in points))


def spin_glass(graph: nx.Graph, field: float, seed: int) -> np.ndarray:
    """The ground state of Gaussian couplings in a transverse field."""
    couplings = np.random.default_rng(seed).normal(size=len(graph.edges))
    return lowest(spin_hamiltonian(len(graph), graph.edges, couplings, 0.0, field))


def function(values: Callable[..., np.ndarray], variables: int) -> np.ndarray:
    """A function on a grid, with all the bits of one variable before the next."""
    axis = np.linspace(-1, 1, 2 ** (16 // variables), endpoint=False)
    return values(*np.meshgrid(*[axis] * variables, indexing="ij")).ravel()


def regular(sites: int, seed: int) -> nx.Graph:
    return nx.random_regular_graph(3, sites, seed=seed)


# The search was tuned on these states.
TUNED: dict[str, Callable[[], np.ndarray]] = {
    "Heisenberg chain, shuffled": lambda: heisenberg(nx.path_graph(16), 0),
    "Heisenberg, 4 x 4": lambda: heisenberg(nx.grid_2d_graph(4, 4)),
    "Heisenberg, 3-regular graph": lambda: heisenberg(regular(16, 1)),
    "QAOA, 3-regular graph": lambda: qaoa(regular(16, 2)),
    "H8 chain": lambda: hydrogen((0, 1.4 * n) for n in range(8)),
}

# Nothing was tuned on these states.
UNSEEN: dict[str, Callable[[], np.ndarray]] = {
    "N2": partial(molecule, "N 0 0 0; N 0 0 1.3", 2),
    "H2O": partial(molecule, "O 0 0 0; H 0 0.95 0.73; H 0 -0.95 0.73"),
    "H8 ladder": lambda: hydrogen((1.5 * (n % 2), 1.2 * (n // 2)) for n in range(8)),
    "Spin glass, 3-regular graph": lambda: spin_glass(regular(16, 3), 1.0, 0),
    "Spin glass, all pairs": lambda: spin_glass(
        nx.Graph(combinations(range(14), 2)), 2.0, 1
    ),
    "Heisenberg tree": lambda: heisenberg(nx.binomial_tree(4), 1),
    "Ising tree": lambda: spin_glass(nx.random_labeled_tree(16, seed=0), 0.7, 2),
    "A ring in the plane": partial(
        function, lambda x, y: np.exp(-((np.hypot(x, y) - 0.6) ** 2) / 0.005), 2
    ),
    "A Gaussian of four variables": partial(
        function,
        lambda w, x, y, z: np.exp(-8 * ((w - y) ** 2 + (x + z) ** 2) - (w + x) ** 2),
        4,
    ),
}


def amplitudes(name: str) -> np.ndarray:
    """A state of either list, with norm 1. ``results/`` stores it."""
    path = Path("results", f"{name}.npy")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        psi = (TUNED | UNSEEN)[name]()
        np.save(path, psi / np.linalg.norm(psi))
    return np.load(path)


def numbers(tn: qtn.TensorNetwork) -> int:
    """How many numbers a dense network stores."""
    return sum(tensor.size for tensor in tn)


def plain_numbers(psi: qtn.MatrixProductState, fidelity: float) -> int:
    """The numbers after quimb's `compress`, with the best cutoff for this fidelity."""
    low, high = (1 - fidelity) / psi.L, 1 - fidelity
    psi, size = psi / psi.norm(), numbers(psi)
    cutoff = low
    for _ in range(12):
        phi = psi.copy()
        phi.compress(cutoff=cutoff, cutoff_mode="rsum2")
        if abs(phi.H @ psi) ** 2 >= fidelity * abs(phi.H @ phi):
            low, size = cutoff, numbers(phi)
        else:
            high = cutoff
        cutoff = (low * high) ** 0.5
    return size


def fiedler_order(psi: qtn.MatrixProductState) -> list[int]:
    """The sites, sorted by the Fiedler vector of their mutual information."""
    single = [fd.entanglement_entropy(psi, name) for name in psi.site_inds]
    mutual = np.zeros((psi.L, psi.L))
    for i, j in combinations(range(psi.L), 2):
        both = fd.entanglement_entropy(psi, [psi.site_ind(i), psi.site_ind(j)])
        mutual[i, j] = mutual[j, i] = single[i] + single[j] - both
    laplacian = np.diag(mutual.sum(0)) - mutual
    return np.argsort(np.linalg.eigh(laplacian)[1][:, 1]).tolist()


def swapped_by_quimb(
    M: qtn.MatrixProductOperator, i: int, names: Iterable[Callable[[int], str]]
) -> tuple[qtn.Tensor, qtn.Tensor]:
    """The sites i and i + 1, with the legs of these kinds exchanged and split again."""
    exchange = {name(m): name(n) for name in names for m, n in ((i, i + 1), (i + 1, i))}
    bond = M.bond(i, i + 1)
    theta = (M[i] @ M[i + 1]).reindex(exchange)
    rows = [name for name in M[i].inds if name != bond]
    options = {"cutoff": 1e-12, "cutoff_mode": "rsum2", "absorb": "right"}
    return theta.split(rows, bond_ind=bond, get="tensors", **options)


def put_pair(M: qtn.MatrixProductOperator, i: int, pair: tuple) -> None:
    for site, tensor in zip((i, i + 1), pair):
        M[site].modify(data=tensor.data, inds=tensor.inds)


def planted_mpo(
    qubits: int, bond: int, seed: int
) -> tuple[qtn.MatrixProductOperator, int]:
    """A layer of random gates whose legs are shuffled up to a bond dimension.

    Also returns the numbers of the layer itself.
    """
    rng, arrays = np.random.default_rng(seed), []
    for _ in range(qubits // 2):
        gate = (
            np.asarray(qu.rand_uni(4, seed=rng.integers(2**31)))
            .reshape(2, 2, 2, 2)
            .swapaxes(1, 2)
            .reshape(4, 4)
        )
        arrays += [
            gate.T.reshape(1, 4, 2, 2),
            np.eye(4, dtype=complex).reshape(4, 1, 2, 2),
        ]
    M = qtn.MatrixProductOperator([arrays[0][0], *arrays[1:-1], arrays[-1][:, 0]])
    size = numbers(M)
    for _ in range(qubits**2):
        M.right_canonicalize_()
        for i in range(qubits - 1):
            names = [x for x in (M.upper_ind, M.lower_ind) if rng.random() < 0.3]
            pair = swapped_by_quimb(M, i, names)
            if pair[0].ind_size(M.bond(i, i + 1)) > 2 * bond:
                pair = swapped_by_quimb(M, i, [])
            put_pair(M, i, pair)
        if M.max_bond() >= bond:
            break
    return M, size


def greedy_unswap(M: qtn.MatrixProductOperator) -> qtn.MatrixProductOperator:
    """Sweeps of the swap that leaves the smallest bond, until nothing changes."""
    M = M.copy()
    options = [], [M.upper_ind], [M.lower_ind], [M.upper_ind, M.lower_ind]
    for _ in range(M.L**2):
        before = numbers(M.right_canonicalize_())
        for i in range(M.L - 1):
            pairs = [swapped_by_quimb(M, i, names) for names in options]
            put_pair(M, i, min(pairs, key=lambda pair: pair[0].size))
        if numbers(M) >= before:
            break
    return M
