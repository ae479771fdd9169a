"""With no limit, an operator keeps every term, however small its Frobenius norm."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.timing import peak_bytes

from ..helpers import assert_close, dense

SWAP, CX = np.eye(4)[[0, 2, 1, 3]], np.eye(4)[[0, 1, 3, 2]]


def diagonal_element(M, upper, lower=None):
    M, row = M.copy(), np.ones(1)
    M.permute_arrays("lrud")
    for i, (u, d) in enumerate(zip(upper, upper if lower is None else lower)):
        row = row @ np.asarray(M[i].data, float)[..., u, d].reshape(len(row), -1)
    return row[0] * 10.0**M.exponent


def with_projector(M, bits, factor):
    sites = [np.diag([1.0 - b, b]) for b in bits]
    return M + qtn.MPO_product_operator([factor * sites[0], *sites[1:]])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("name", "L"), [("identity", 100), ("identity", 36), ("chain", 100)]
)
def test_a_projector_on_all_sites(rng, name, L, dtype):
    bits = rng.integers(2, size=L)
    rest = qtn.MPO_identity(L) if name == "identity" else qtn.MPO_ham_heis(L)
    M = with_projector(rest, bits, -2).astype(dtype)
    expected = pytest.approx(
        diagonal_element(rest, bits) - 2, abs=1e-9 if dtype == "float64" else 1e-3
    )
    assert diagonal_element(fd.as_mps(M), bits) == expected
    after = bits.copy()
    after[0::4], after[1::4] = bits[1::4], bits[0::4] ^ bits[1::4]
    gates = [(G, (i, i + 1)) for i in range(0, L, 4) for G in (SWAP, CX)]
    assert diagonal_element(fd.transform_operator(M, gates), after) == expected
    small, upper, lower = fd.unswap_mpo(M)
    assert diagonal_element(small, bits[upper], bits[lower]) == expected
    assert small.dtype == dtype and small.max_bond() <= M.max_bond()


def test_a_reflection_behind_a_permutation_is_unswapped():
    bits = np.arange(40) % 3 // 2
    M = with_projector(qtn.MPO_identity(40), bits, -2)
    swapped = fd.as_mps(M.reindex({"k3": "k20", "k20": "k3"}))
    small, upper, lower = fd.unswap_mpo(swapped)
    moved = bits.copy()
    moved[[3, 20]] = bits[[20, 3]]
    assert (swapped.max_bond(), small.max_bond()) == (5, 2)
    assert diagonal_element(small, moved[upper], bits[lower]) == pytest.approx(-1)


@pytest.mark.parametrize("ratio", [1e-24, 1e24])
@pytest.mark.parametrize("names", [("k1", "k4"), ("b2", "b3")])
def test_a_lazy_swap_in_a_steep_gauge(ratio, names):
    M = qtn.MPO_ham_heis(6).reindex(dict(zip(names, names[::-1])))
    expected = dense(M)
    for name in M.inner_inds():
        gauge = np.geomspace(1, ratio, M.ind_size(name))
        for tid, vector in zip(M.ind_map[name], (gauge, 1 / gauge)):
            M.tensor_map[tid].multiply_index_diagonal_(name, vector)
    for result in fd.as_mps(M), fd.transform_operator(M, []):
        assert_close(dense(result), expected)


def test_the_memory_follows_the_tensors(rng):
    factors = rng.normal(size=(3, 20, 20))
    M = qtn.MPO_product_operator(list(factors))
    swap = np.eye(400).reshape([20] * 4).swapaxes(0, 1)
    assert peak_bytes(fd.transform_operator, M, [(swap, (0, 1))]) < 40 * swap.nbytes
    result = fd.transform_operator(M, [(swap, (0, 1))])
    expected = qtn.MPO_product_operator(list(factors[[1, 0, 2]]))
    assert abs(result.H @ expected / (expected.H @ expected) - 1) < 1e-12


@pytest.mark.parametrize("cutoff", [1e-3, 1e-6])
def test_unswapping_truncates_once_and_reports_the_true_loss(cutoff):
    fourier, info = np.fft.fft(np.eye(256)) / 16, {}
    M = qtn.MatrixProductOperator.from_dense(fourier, cutoff=0.0)
    small, upper, lower = fd.unswap_mpo(M, cutoff=cutoff, info=info)
    exact = (
        fourier.reshape([2] * 16).transpose(*upper, *np.add(lower, 8)).reshape(256, 256)
    )
    loss = 1 - abs(np.vdot(small.to_dense(), exact) / 256) ** 2
    assert info["discarded"] == pytest.approx(loss, rel=1e-3)
    own = qtn.MatrixProductOperator.from_dense(
        exact, cutoff=cutoff, cutoff_mode="rsum2"
    )
    assert loss < 1.1 * (1 - own.norm() ** 2 / 256) and small.max_bond() < 8
