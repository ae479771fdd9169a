import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.reference import gaussian, haar
from quimb_fastdis.mps.fit.overlap import GATE, START, Overlap

from ..helpers import apply_gate


def vector(sites):
    """With the axes (q, p) of each site in turn."""
    result = np.ones(1)
    for site in sites:
        result = np.tensordot(result, site, 1)
    return result[..., 0]


@given(st.integers(2, 5), st.integers(0, 14), st.integers(1, 2), st.integers(0))
def test_any_list_of_gates_against_the_dense_vector(length, count, p, seed):
    rng = np.random.default_rng(seed)
    sizes, bonds = (
        rng.integers(2, 4, length),
        rng.integers(length - 1, size=count // p**2).tolist(),
    )
    start, target = (
        [
            gaussian(rng, chi if i else 1, d, p, chi if i < length - 1 else 1)
            for i, d in enumerate(sizes)
        ]
        for chi in (2, 3)
    )
    gates = [haar(rng, sizes[i] * sizes[i + 1]) for i in bonds]
    moves = [[gaussian(rng, *x.shape) for x in tensors] for tensors in (gates, start)]

    def exact(step):
        psi = vector([x + step * d for x, d in zip(start, moves[1])])
        for gate, d, i in zip(gates, moves[0], bonds):
            shaped = (gate + step * d).reshape([*sizes[i : i + 2]] * 2)
            psi = apply_gate(psi, shaped, (2 * i, 2 * i + 2))
        return -2 * np.log(abs(np.vdot(vector(target), psi)))

    cost, G = Overlap(target, bonds, start).cost_and_gradient(gates, start, True)
    slope = sum(
        np.vdot(G[kind, n], d).real
        for kind, ds in zip((GATE, START), moves)
        for n, d in enumerate(ds)
    )
    assert cost == pytest.approx(exact(0), abs=1e-9)
    assert slope == pytest.approx((exact(1e-7) - exact(-1e-7)) / 2e-7, rel=1e-4)
