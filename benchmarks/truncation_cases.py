"""Tensors that are about to be truncated, from exact states."""

import os
import pickle
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import quimb as qu
from scipy import sparse
from scipy.sparse.linalg import eigsh, expm_multiply


class Case(NamedTuple):
    """``A[k, a, b]``, the sizes of the gate's outputs, and the truncation's rank."""

    name: str
    A: np.ndarray
    dims: tuple[int, int]
    rank: int


def lowest(H: sparse.csr_array) -> np.ndarray:
    start = np.random.default_rng(0).normal(size=H.shape[0])
    return eigsh(sparse.csr_array(H).real, 1, which="SA", v0=start)[1][:, 0]


def ising_4x4(field: float) -> sparse.csr_array:
    H = qu.ham_heis_2D(4, 4, j=(0, 0, -4), bz=0, sparse=True)
    flips = (qu.ikron(qu.pauli("X"), [2] * 16, i, sparse=True) for i in range(16))
    return H - field * sum(flips)


@cache
def exact_state(name: str) -> np.ndarray:
    """A state of 16 spins, with an axis for each. ``results/`` stores it."""
    path = Path("results", f"exact_{name}.pickle")
    if not path.exists():
        if name == "quench":  # from all spins along x
            vector = expm_multiply(-0.3j * ising_4x4(3.0), np.full(2**16, 2.0**-8))
        else:
            hamiltonians = {
                "Ising": lambda: ising_4x4(3.5),
                "ordered Ising": lambda: ising_4x4(2.5),
                "Heisenberg": lambda: qu.ham_heis_2D(4, 4, sparse=True),
                "XY": lambda: qu.ham_heis_2D(4, 4, j=(1, 1, 0), sparse=True),
                "ring": lambda: qu.ham_heis(16, cyclic=True, sparse=True),
                "XX ring": lambda: qu.ham_heis(16, (1, 1, 0), cyclic=True, sparse=True),
            }
            vector = lowest(hamiltonians[name]())
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(vector))
    return pickle.loads(path.read_bytes()).reshape([2] * 16)


def corner(name: str, k: int) -> np.ndarray:
    """The tripartite split of a 4 by 4 state. k is the leading states of six sites."""
    order = 0, 1, 2, 3, 5, 6, 4, 8, 9, 12, 13, 7, 10, 11, 14, 15
    M = exact_state(name).transpose(order).reshape(64, -1)
    _, s, Vh = np.linalg.svd(M, full_matrices=False)
    A = (s[:k, None] * Vh[:k]).reshape(k, 32, 32)
    return A / np.linalg.norm(A)


def ring_bond(name: str, sites: int) -> np.ndarray:
    """The middle sites of a ring, between its two remaining halves."""
    side = 2 ** ((16 - sites) // 2)
    return np.array(exact_state(name).reshape(side, -1, side).swapaxes(0, 1), order="C")


def isotns_tensor() -> np.ndarray | None:
    """The tensor of `isotns_tensor.py`, if the variable ISOTNS_TENSOR has its path."""
    if "ISOTNS_TENSOR" not in os.environ:
        return None
    theta = np.load(os.environ["ISOTNS_TENSOR"])["theta"]
    return theta.transpose(1, 2, 0, 3).reshape(64, 12, 60)


def tuning_cases() -> list[Case]:
    """The tensors on which the constants of the discarded weight were chosen."""
    cases = [
        Case(f"{name}, k = {d * d}", corner(name, d * d), (d, d), factor * d)
        for name, largest in (("Ising", 6), ("Heisenberg", 6), ("quench", 4))
        for d in range(2, largest + 1)
        for factor in (1, 2, 4)
    ]
    cases.append(Case("ring, two sites", ring_bond("ring", 2), (2, 2), 32))
    cases.append(Case("ring, four sites", ring_bond("ring", 4), (4, 4), 16))
    if isotns_tensor() is not None:
        cases.append(Case("isoTNS", isotns_tensor(), (8, 8), 16))
    return cases


def other_cases() -> list[Case]:
    """Tensors on which nothing was tuned."""
    cases = [
        Case(f"{name}, k = {i * j}", corner(name, i * j), (i, j), rank)
        for name in ("ordered Ising", "XY")
        for i, j, rank in ((3, 2, 3), (4, 3, 10), (5, 5, 6), (5, 5, 20))
    ]
    cases.append(Case("XX ring, two sites", ring_bond("XX ring", 2), (2, 2), 12))
    cases.append(Case("XX ring, four sites", ring_bond("XX ring", 4), (4, 4), 24))
    return cases
