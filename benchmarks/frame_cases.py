"""Circuits for `CircuitCliffordMPS`, as lists of quimb's gates."""

import numpy as np


def doped_clifford(count: int, t_gates: int, seed: int, layers: int = 8) -> list[tuple]:
    """T gates, each after some brickwork layers of random Clifford gates."""
    rng = np.random.default_rng(seed)
    gates: list[tuple] = []
    for _ in range(t_gates):
        for layer in range(layers):
            names = rng.choice(["H", "S", "SX"], count).tolist()
            gates += zip(names, range(count))
            for i in range(layer % 2, count - 1, 2):
                gates.append(
                    ("CX", i, i + 1) if rng.random() < 0.5 else ("CX", i + 1, i)
                )
        gates.append(("T", int(rng.integers(count))))
    return gates


def hidden_shift(count: int, ccz_gates: int, seed: int) -> tuple[list[tuple], str]:
    """The circuit of Bravyi and Gosset (arXiv:1601.07601), and its one outcome."""
    rng = np.random.default_rng(seed)
    half = count // 2
    oracle = []
    for _ in range(ccz_gates // 2):
        oracle.append(("CCZ", rng.choice(half, 3, replace=False)))
        for size in rng.integers(1, 3, 20):
            oracle.append(
                ("CZ" if size == 2 else "Z", rng.choice(half, size, replace=False))
            )
    shift = rng.integers(2, size=count)
    hadamards = [("H", i) for i in range(count)]
    flips = [("X", i) for i in range(count) if shift[i]]
    product = [("CZ", i, i + half) for i in range(half)]
    first = [(name, *qubits.tolist()) for name, qubits in oracle]
    second = [(name, *(qubits + half).tolist()) for name, qubits in oracle]
    gates = [*hadamards, *flips, *first, *product, *flips]
    gates += [*hadamards, *second, *product, *hadamards]
    return gates, "".join(map(str, shift))


def qaoa(count: int, layers: int, seed: int) -> list[tuple]:
    """QAOA for the maximum cut of a random graph of degree 3."""
    import networkx as nx

    edges = nx.random_regular_graph(3, count, seed=seed).edges
    gates: list[tuple] = [("H", i) for i in range(count)]
    for layer in range(layers):
        gates += [("RZZ", 0.5 + 0.3 * layer, i, j) for i, j in edges]
        gates += [("RX", 1.0 - 0.3 * layer, i) for i in range(count)]
    return gates
