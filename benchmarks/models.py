"""The physical states that the benchmarks and tests work on."""

import pickle
from functools import cache, partial, reduce
from pathlib import Path

import cotengra
import numpy as np
import quimb.tensor as qtn
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import eigsh

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


# The numbers of up and down electrons in each state of a Hubbard site.
HUBBARD_CHARGES = [(0, 0), (0, 1), (1, 0), (1, 1)]


def annihilators(modes: int) -> list[sparse.csr_array]:
    """The operator of each fermionic mode, with its Jordan-Wigner string."""
    lower = np.array([[0.0, 1], [0, 0]])
    kron = partial(sparse.kron, format="csr")
    factors = [[Z] * n + [lower] + [np.eye(2)] * (modes - n - 1) for n in range(modes)]
    return [reduce(kron, each, sparse.eye_array(1)) for each in factors]


@cache
def conserving_ground_state(model: str, coupling: float) -> np.ndarray:
    """By exact diagonalisation, with an axis for each site.

    It is "XXZ" on 12 sites with this Jz, or "Hubbard" on 6 at half filling with this U.
    """
    c = annihilators(12)
    n = [x.T @ x - sparse.eye_array(2**12) / 2 for x in c]
    if model == "XXZ":
        hopping = sum(c[i].T @ c[i + 1] for i in range(11)) / 2
        interaction = sum(n[i] @ n[i + 1] for i in range(11))
    else:
        hopping = -sum(c[i].T @ c[i + 2] for i in range(10))
        interaction = sum(n[i] @ n[i + 1] for i in range(0, 12, 2))
    H = hopping + hopping.T + coupling * interaction
    start = np.random.default_rng(0).normal(size=2**12)
    vector = eigsh(H, 1, which="SA", v0=start)[1]
    return vector.reshape([2] * 12 if model == "XXZ" else [4] * 6)


def two_site_tensors(model: str, coupling: float) -> list[np.ndarray]:
    """``A[k, a, b]`` for each bond in the left half of `conserving_ground_state`."""
    psi = conserving_ground_state(model, coupling)
    d = len(psi)
    return [psi.reshape(d**i, d * d, -1).swapaxes(0, 1) for i in range(psi.ndim // 2)]


def chain_hamiltonian(model: str, sites: int) -> qtn.MatrixProductOperator:
    """An open chain. "Ising" is the critical ``ΣZZ - ΣX``, and "XXZ" has Jz = 2.5."""
    return {
        "Ising": partial(qtn.MPO_ham_ising, j=4, bx=2),
        "gapped Ising": partial(qtn.MPO_ham_ising, j=4, bx=2.6),
        "XX": partial(qtn.MPO_ham_XY, j=1.0),
        "Heisenberg": qtn.MPO_ham_heis,
        "XXZ": partial(qtn.MPO_ham_heis, j=(1, 1, 2.5)),
        "spin 1": partial(qtn.MPO_ham_heis, S=1),
        "disordered": partial(qtn.MPO_ham_mbl, dh=1.0, seed=0),
    }[model](sites)


@cache
def ground_state(model: str, sites: int) -> qtn.MatrixProductState:
    """From DMRG at bond dimension 32."""
    hamiltonian = chain_hamiltonian(model, sites)
    start = qtn.MPS_rand_state(sites, 8, hamiltonian.phys_dim(), seed=0)
    dmrg = qtn.DMRG2(hamiltonian, bond_dims=[8, 16, 32], cutoffs=1e-12, p0=start)
    if not dmrg.solve(tol=1e-5 if model in ("spin 1", "XXZ") else 1e-8, max_sweeps=40):
        raise RuntimeError(f"DMRG did not converge on {sites} {model} sites")
    return dmrg.state


def wide_ground_state(model: str, sites: int, bond: int) -> qtn.MatrixProductState:
    """From DMRG at a large bond dimension, with no cutoff. ``results/`` stores it."""
    path = Path("results", f"{model}_{sites}_{bond}.pickle")
    if not path.exists():
        hamiltonian, start = chain_hamiltonian(model, sites), ground_state(model, sites)
        bonds = [bond // 2, bond]
        dmrg = qtn.DMRG2(hamiltonian, bond_dims=bonds, cutoffs=0.0, p0=start)
        dmrg.solve(tol=1e-12, max_sweeps=4)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(dmrg.state))
    return pickle.loads(path.read_bytes())


def middle_tensor(psi: qtn.MatrixProductState, sites: int) -> np.ndarray:
    """``A[k, a, b]`` of some sites in the middle, in the canonical gauge."""
    first = (psi.L - sites) // 2
    block = range(first, first + sites)
    psi = psi.canonicalize(first)
    legs = [psi.site_ind(i) for i in block]
    bonds = psi.bond(first - 1, first), psi.bond(block[-1], block[-1] + 1)
    theta = qtn.tensor_contract(*(psi[i] for i in block))
    return np.array(theta.to_dense(legs, bonds[:1], bonds[1:]), order="C")


def blocked(psi: qtn.MatrixProductState) -> qtn.MatrixProductState:
    """The same state, with each two sites as one."""
    psi, arrays = psi.copy(), []
    for i in range(0, psi.L, 2):
        left = [[psi.bond(i - 1, i)]] if i else []
        right = [[psi.bond(i + 1, i + 2)]] if i + 2 < psi.L else []
        pair = psi[i] @ psi[i + 1]
        arrays.append(
            np.asarray(pair.to_dense(*left, *right, psi.site_inds[i : i + 2]))
        )
    return qtn.MatrixProductState(arrays)


def quenched(
    start: qtn.MatrixProductState, ham: qtn.LocalHam1D, time: float
) -> qtn.MatrixProductState:
    """A state after evolving for some time."""
    tebd = qtn.TEBD(start, ham, progbar=False, split_opts={"cutoff": 1e-12})
    tebd.update_to(time, dt=0.05)
    return tebd.pt


def quenched_neel(sites: int, time: float) -> qtn.MatrixProductState:
    """The Néel state after evolving under the Heisenberg chain."""
    return quenched(qtn.MPS_neel_state(sites), qtn.ham_1d_heis(sites), time)


def purification(
    sites: int, beta: float, dt: float = 0.05
) -> qtn.MatrixProductOperator:
    """``exp(-beta H / 2)`` of the critical Ising chain, in second-order steps."""
    terms = qtn.LocalHam1D(sites, H2=-np.kron(Z, Z), H1=-X).terms
    doubled = qtn.MPS_product_state([np.eye(2).ravel()] * sites)
    info: dict = {}
    for _ in range(round(beta / 2 / dt)):
        for i in [*range(sites - 1), *reversed(range(sites - 1))]:
            half = expm(-dt / 2 * terms[i, i + 1]).reshape(2, 2, 2, 2)
            gate = np.einsum("abcd,ij,kl->aibkcjdl", half, np.eye(2), np.eye(2))
            doubled.gate_with_auto_swap_(
                gate.reshape(16, 16), (i, i + 1), info=info, cutoff=1e-12
            )
    doubled.permute_arrays("lrp")
    arrays = [
        doubled[i].data.reshape(*doubled[i].shape[:-1], 2, 2) for i in range(sites)
    ]
    return qtn.MatrixProductOperator(arrays, shape="lrud")


def ising_2d(rows: int, columns: int, field: float = 3.5) -> qtn.LocalHam2D:
    """``-ΣZZ - field ΣX`` on an open lattice."""
    return qtn.LocalHam2D(rows, columns, H2=-np.kron(Z, Z), H1=-field * X)


def plus_state(rows: int, columns: int) -> qtn.PEPS:
    """Every spin along x."""
    return qtn.PEPS.product_state([[np.ones(2)] * columns] * rows)


def simple_update_state(ham: qtn.LocalHam2D, bond: int = 2) -> qtn.PEPS:
    """The ground state by quimb's simple update, from a random start."""
    start = qtn.PEPS.rand(ham.Lx, ham.Ly, bond, seed=0, dist="uniform")
    su = qtn.SimpleUpdate(
        start, ham, D=bond, ordering="sort", progbar=False, compute_energy_final=False
    )
    for tau in 0.3, 0.1, 0.03:
        su.evolve(30, tau)
    return su.state


def ising_energy(peps: qtn.PEPS, field: float = 3.5) -> float:
    """The energy of `ising_2d`, from the exactly contracted state."""
    psi = np.asarray(peps.to_dense(optimize="greedy")).reshape([2] * peps.num_tensors)
    psi = psi / np.linalg.norm(psi)
    spins = (1 - 2 * np.indices(psi.shape, np.int8)).reshape(peps.Lx, peps.Ly, -1)
    aligned = (spins[1:] * spins[:-1]).sum((0, 1)) + (spins[:, 1:] * spins[:, :-1]).sum(
        (0, 1)
    )
    flipped = sum(np.vdot(psi, np.flip(psi, n)).real for n in range(psi.ndim))
    return float(-aligned @ abs(psi.ravel()) ** 2 - field * flipped)


def legs_of(tn: qtn.TensorNetwork, a: object, b: object) -> tuple:
    """The open legs of two neighbouring sites, and the other bonds of each."""
    k = tn.site_ind(a), tn.site_ind(b)
    first, second = (tn[tn.site_tag(site)].inds for site in (a, b))
    left = [name for name in first if name not in (*k, *second)]
    return k, left, [name for name in second if name not in (*k, *first)]


def mera_energy(mera: qtn.MERA, ham: qtn.LocalHam1D) -> float:
    """The energy by quimb's contraction of each term's causal cone."""
    total = 0.0
    for where, term in ham.terms.items():
        cone = mera.select_any([mera.site_tag(i) for i in where])
        total += (cone.H & cone.gate(term, where)).contract(
            all, optimize=cotengra.RandomGreedyOptimizer(seed=0, parallel=False)
        )
    return float(total.real)


def ising_chain(sites: int, cyclic: bool) -> qtn.LocalHam1D:
    """The critical Ising chain ``-ΣZZ - ΣX``."""
    return qtn.LocalHam1D(sites, H2=-np.kron(Z, Z), H1=-X, cyclic=cyclic)
