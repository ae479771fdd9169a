"""`unswap_mpo` on planted operators, and MPOs with legs on other sites' tensors."""

import math

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import gaussian, haar, infidelity
from benchmarks.sifting_cases import numbers, planted_mpo

from ..helpers import GPUS, assert_close, convert, dense, kind, refused, unchanged


def legs(M):
    """The operator with an axis for each upper leg, and then each lower leg."""
    return dense(M, [*M.upper_inds, *M.lower_inds])


def in_order(x, upper, lower):
    return x.transpose(*upper, *(len(upper) + n for n in lower))


def from_legs(x):
    """The MPO of a result of `legs`, whose upper and lower sizes may differ."""
    L = x.ndim // 2
    sizes = list(zip(x.shape[:L], x.shape[L:]))
    x = x.transpose([axis for n in range(L) for axis in (n, L + n)])
    psi = fd.as_mps(x, dims=[u * d for u, d in sizes], cutoff=1e-24)
    psi.permute_arrays("lrp")
    arrays = [t.data.reshape(*t.shape[:-1], *size) for t, size in zip(psi, sizes)]
    return qtn.MatrixProductOperator(arrays)


def lazily_swapped(M, rng):
    """What quimb's lazy SWAP gates do: they exchange the names of legs."""
    names = {}
    for own in M.upper_inds, M.lower_inds:
        names |= dict(zip(own, map(str, rng.permutation(own))))
    return M.reindex(names)


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(1, 3), st.integers(2, 3)), min_size=2, max_size=4),
    st.booleans(),
    st.integers(0),
)
def test_a_product_of_unequal_matrices(shapes, is_lazy, seed):
    rng, L, x = np.random.default_rng(seed), len(shapes), np.ones(())
    for shape in shapes:
        x = np.multiply.outer(x, gaussian(rng, *shape, real=seed % 2))
    x = x.transpose(*(2 * rng.permutation(L)), *(2 * rng.permutation(L) + 1))
    M, info = lazily_swapped(from_legs(x), rng) if is_lazy else from_legs(x), {}
    with unchanged(M):
        small, upper, lower = fd.unswap_mpo(M, info=info)
    assert_close(legs(small), in_order(legs(M), upper, lower))
    assert small.max_bond() == 1 and small.dtype == M.dtype
    assert info["size"] == numbers(small) <= info["plain_size"]
    assert all(small.upper_ind(i) in small[i].inds for i in range(L))


@pytest.mark.parametrize(("qubits", "seed"), [(16, 0), (16, 1), (30, 2), (56, 3)])
def test_a_planted_layer_of_gates(qubits, seed):
    M, planted = planted_mpo(qubits, 64, seed)
    small, upper, lower = fd.unswap_mpo(M, cutoff=1e-12)
    assert M.max_bond() >= 64 and numbers(small) <= planted

    # A matrix element between product states, with the legs in their two orders.
    rng = np.random.default_rng(0)
    above, below = gaussian(rng, 2, qubits, 2)

    def element(M, upper, lower):
        names = [*M.upper_inds, *M.lower_inds]
        ends = map(qtn.Tensor, [*above[upper], *below[lower]], zip(names))
        return qtn.TensorNetwork([M, *ends]).contract(all, optimize="greedy")

    own = list(range(qubits))
    assert element(small, upper, lower) == pytest.approx(element(M, own, own), rel=1e-6)


@pytest.mark.parametrize("limits", [{"max_bond": 3}, {"cutoff": 1e-3}])
def test_a_truncation_is_reported(rng, limits):
    x = legs(planted_mpo(6, 16, 0)[0])
    M, info = from_legs(x + 1e-3 * gaussian(rng, *x.shape)), {}
    small, upper, lower = fd.unswap_mpo(M, info=info, **limits)
    loss = infidelity(legs(small), in_order(legs(M), upper, lower))
    assert small.max_bond() <= limits.get("max_bond", 4)
    assert loss == pytest.approx(info["discarded"], rel=0.05) and loss > 1e-5


@pytest.mark.parametrize("backend", ["torch", "guard", *GPUS])
def test_the_backend_and_the_precision_stay(backend):
    M, planted = planted_mpo(6, 16, 0)
    x = convert(M.astype("complex64"), backend)
    small, upper, lower = fd.unswap_mpo(x)
    assert kind(small) == kind(x) and numbers(small) == planted
    assert_close(legs(small), in_order(legs(M), upper, lower), 1e-5)


def test_an_mpo_with_a_lazy_gate(rng):
    M = qtn.MPO_identity(4).gate_upper(haar(rng, 4), (0, 3))
    small, upper, lower = fd.unswap_mpo(M)
    assert_close(legs(small), in_order(legs(M), upper, lower))
    assert sorted(small.bond_sizes()) == [1, 1, 4]


@pytest.mark.parametrize("kinds", ["upper_ind", "lower_ind"])
def test_an_operator_is_transformed_by_the_names_of_its_legs(rng, kinds):
    H = qtn.MPO_rand(4, 2, seed=0)
    first, second = (getattr(H, kinds)(i) for i in (0, 2))
    H.reindex_({first: second, second: first})
    U = haar(rng, 4)
    G = np.kron(U, np.eye(4))
    out = fd.transform_operator(H, [(U, (0, 1))])
    assert_close(legs(out).reshape(16, 16), G @ legs(H).reshape(16, 16) @ G.conj().T)
    with refused(H, "lazy SWAP"):
        fd.transform_operator_(H, [(U, (0, 1))])


MATRIX = np.asarray(qu.ham_heis(4, cyclic=False)).real


@pytest.mark.parametrize(
    "H",
    [
        MATRIX,
        qu.ham_heis(4, cyclic=False, sparse=True),
        qtn.ham_1d_heis(4),
        dict(qtn.ham_1d_heis(4).terms),
    ],
    ids=["matrix", "sparse", "LocalHam1D", "dict"],
)
def test_the_error_for_another_kind_of_operator_has_a_cure_that_runs(H):
    with pytest.raises(TypeError, match="must be a quimb MatrixProduct") as error:
        fd.transform_operator(H, [])
    scope = {"H": H, "qtn": qtn, "d": 2, "L": 4}
    exec(str(error.value).rpartition(": ")[2], scope)
    assert_close(legs(fd.transform_operator(scope["H"], [])).reshape(16, 16), MATRIX)


def test_wrong_calls():
    M = qtn.MPO_ham_heis(4)
    for options, match in [
        ({"max_bond": 0}, "max_bond"),
        ({"cutoff": 1}, "cutoff"),
        ({"cutoff": math.nan}, "cutoff"),
        ({"max_size": 10}, "max_size=10"),
    ]:
        with refused(M, match):
            fd.unswap_mpo(M, **options)
    with pytest.raises(TypeError, match="not MatrixProductState"):
        fd.unswap_mpo(qtn.MPS_ghz_state(3))
    with pytest.raises(ValueError, match="cyclic"):
        fd.unswap_mpo(qtn.MPO_ham_heis(4, cyclic=True))
    with pytest.raises(ValueError, match="M is zero"):
        fd.unswap_mpo(qtn.MPO_zeros(3))
