"""DMRG in the frame of Clifford gates, beside plain DMRG at larger bond dimensions.

The idea is that of Qian, Huang and Qin, arXiv:2405.09217. Here `shrink_mps` finds the
gates. It aims at half the bond dimension, since a state that DMRG has cut has no tail
left to gain from.
"""

import time

import networkx as nx
import quimb.tensor as qtn
from matplotlib import pyplot as plt
from quimb.operator import HilbertSpace, SparseOperatorBuilder

import quimb_fastdis as fd


def heisenberg(graph):
    """The MPO of S·S on each edge of a graph, whose nodes are 0, 1, 2, ..."""
    terms = SparseOperatorBuilder(hilbert_space=HilbertSpace(range(len(graph))))
    for i, j in graph.edges:
        terms += 0.25, ("z", i), ("z", j)
        terms += 0.5, ("+", i), ("-", j)
        terms += 0.5, ("-", i), ("+", j)
    return terms.build_mpo()


def energy_of(psi, H):
    ket = psi.reindex(dict(zip(psi.site_inds, H.lower_inds)))
    bra = psi.H.reindex(dict(zip(psi.site_inds, H.upper_inds)))
    return (bra & H & ket).contract(all, optimize="greedy").real


def solve(H, bond, start):
    dmrg = qtn.DMRG2(H, bond_dims=[bond], cutoffs=1e-10, p0=start)
    dmrg.solve(tol=1e-3, max_sweeps=6)
    # For a complex H, quimb's DMRG returns the conjugate of the ground state.
    state = min(dmrg.state, dmrg.state.conj(), key=lambda psi: energy_of(psi, H))
    return dmrg.energy.real, state


def sifted_dmrg(H, bond, seed=0):
    """Yields the energy, phi and the gates. The ground state is gates†·phi."""
    phi = qtn.MPS_rand_state(H.L, bond // 2, seed=seed)
    all_gates = []
    for _ in range(4):
        energy, phi = solve(H, bond, phi)
        yield energy, phi, all_gates
        phi, gates = fd.shrink_mps(phi, max_bond=bond // 2)
        H = fd.transform_operator(H, gates)
        all_gates = all_gates + gates
    energy, phi = solve(H, 2 * bond, phi)
    yield energy, phi, all_gates


def plain_dmrg(H, bonds, seed=0):
    """Yields the energy and the state at each bond dimension."""
    psi = qtn.MPS_rand_state(H.L, bonds[0] // 2, seed=seed)
    for bond in bonds:
        energy, psi = solve(H, bond, psi)
        yield energy, psi


def draw(ax, label, run):
    """Plot the energy of a run against its time, and return these points."""
    start = time.perf_counter()
    points, bonds, marks = [], [], []
    for energy, psi, *_ in run:
        point = time.perf_counter() - start, energy
        if bonds and psi.max_bond() != bonds[-1]:
            marks.append((psi.max_bond(), point))
        bonds.append(psi.max_bond())
        print(f"{label} at bond dimension {psi.max_bond()}: energy {energy:.3f}")
        points.append(point)
    (line,) = ax.semilogx(*zip(*points), "o-", label=label)
    for bond, point in marks:
        style = {"color": line.get_color(), "ha": "right", "va": "top"}
        ax.annotate(bond, point, (-4, -4), textcoords="offset points", **style)
    ax.margins(0.12)
    ax.set(xlabel="seconds", ylabel="energy")
    ax.legend()
    return points


def main(sites=32, bond=16, plain_bonds=(16, 32, 64)):
    H = heisenberg(nx.random_regular_graph(3, sites, seed=0))
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    draw(ax, "plain DMRG", plain_dmrg(H, plain_bonds))
    draw(ax, "with Clifford gates", sifted_dmrg(H, bond))
    figure.savefig("clifford_dmrg.png")


if __name__ == "__main__":
    main()
