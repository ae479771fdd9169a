"""The default method: never worse than no gate, and near the best."""

from functools import partial

import jax
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import (
    HUBBARD_CHARGES,
    ground_state,
    middle_tensor,
    quenched_neel,
    two_site_tensors,
)
from benchmarks.reference import (
    entropy,
    gaussian,
    haar,
    infidelity,
    shannon,
    table_tensor,
    weights,
)

from ..helpers import GPUS, assert_unitary, convert, host, planted, replay, state


def before_a_split(A, dims, max_bond, backend="numpy", **options):
    """The gate that `fast_disentangle` finds for ``A[k, a, b]``."""
    data = A.reshape(*dims, *A.shape[1:])
    tensor, info = qtn.Tensor(convert(data, backend) if backend else data, "ijab"), {}
    options |= {"contract": "split", "max_bond": max_bond, "seed": 0, "info": info}
    fd.fast_disentangle(tensor, ("i", "j"), "a", "b", **options)
    return info["unitary"]


@settings(max_examples=60)
@given(
    st.integers(0), st.lists(st.integers(1, 6), min_size=4, max_size=4), st.booleans()
)
def test_never_worse_than_no_gate(seed, sizes, real):
    rng = np.random.default_rng(seed)
    i, j, a, b = sizes
    # A tensor that is nearly disentangled already, with a decaying spectrum.
    count = min(i * a, j * b)
    left, right = (haar(rng, n, real)[:, :count] for n in (i * a, j * b))
    T = (left * rng.uniform(0.05, 1) ** np.arange(count)) @ right.T
    A = T.reshape(i, a, j, b).swapaxes(1, 2).reshape(i * j, a, b)
    eye, dims, rank = np.eye(i * j), (i, j), int(rng.integers(1, count + 1))
    U = fd.find_disentangler(A, dims, method="auto", seed=seed)
    assert entropy(U, A, dims) <= entropy(eye, A, dims) + 1e-12
    U = before_a_split(A, dims, rank)
    assert_unitary(U)
    lost, without = (weights(x, A, dims)[rank:].sum() for x in (U, eye))
    assert lost <= without + 1e-27


@pytest.mark.parametrize("d", [2, 4, 5])
def test_a_planted_product_is_found(rng, d):
    M3 = gaussian(rng, 2, 2)
    A, least = planted(gaussian(rng, d, d), gaussian(rng, d, d), M3, rng)
    U = fd.find_disentangler(A, (d, d), method="auto", seed=0)
    assert entropy(U, A, (d, d)) == pytest.approx(least, abs=1e-8)
    assert weights(before_a_split(A, (d, d), 2), A, (d, d))[2:].sum() < 1e-20


def test_large_gates_come_near_the_polished_entropy(rng):
    tensors = [table_tensor(rng, family, 4, 4) for family in ("random", "1/n")]
    tensors.append(middle_tensor(ground_state("Heisenberg", 16), 4))
    tensors.append(middle_tensor(quenched_neel(16, 3.0), 4))  # on a core
    for A in tensors:
        ours, polished = (
            entropy(fd.find_disentangler(A, (4, 4), method=x, seed=0), A, (4, 4))
            for x in ("auto", "polished")
        )
        assert ours < 1.07 * polished


@pytest.mark.parametrize("bond", [0, 4])
@pytest.mark.parametrize(("d", "bond_dimension"), [(4, 8), (8, 16)])
def test_the_end_bonds_of_an_mps_reach_the_least_entropy(d, bond_dimension, bond):
    psi = qtn.MPS_rand_state(6, bond_dimension, d, seed=1)
    # By Ky Fan's theorem, each state of the end site should take the d largest weights
    # of the pair that are left.
    pair = fd.entanglement_spectrum(psi, psi.site_inds[bond : bond + 2])
    least = shannon(pair[:bond_dimension].reshape(-1, d).sum(axis=1))
    out, _ = fd.disentangle_bond(psi, bond, seed=0)
    found = fd.entanglement_entropy(out, out.site_inds[: bond + 1])
    assert least - 1e-9 < found < 1.05 * least


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("backend", ["numpy", "torch", "guard", *GPUS])
def test_the_loss_comes_near_its_minimum(backend, dtype):
    A = middle_tensor(quenched_neel(12, 2.0), 2).astype(dtype)
    best = fd.find_disentangler(A, (2, 2), method=fd.Converged(rank=4), seed=0)
    found = host(before_a_split(A, (2, 2), 4, backend))
    ours, least, without = (
        weights(U, A, (2, 2))[4:].sum() for U in (found, best, np.eye(4))
    )
    assert found.dtype == dtype and ours < min(1.05 * least, 0.1 * without)


def test_jit_takes_the_same_steps(rng):
    A = middle_tensor(quenched_neel(8, 1.0), 2)
    found = jax.jit(partial(before_a_split, dims=(2, 2), max_bond=2, backend=None))(A)
    eager = before_a_split(A, (2, 2), 2)
    ours, expected = (weights(host(U), A, (2, 2))[2:].sum() for U in (found, eager))
    assert ours == pytest.approx(expected, rel=1e-4)
    batch = gaussian(rng, 2, 16, 4, 4)
    batch[0] = np.einsum("ia,jb->ijab", *gaussian(rng, 2, 4, 4)).reshape(16, 4, 4)
    find = partial(fd.find_disentangler, dims=(4, 4), method="auto", seed=0)
    ours, expected = (
        entropy(host(f(batch)), batch, (4, 4)) for f in (jax.jit(find), find)
    )
    assert ours == pytest.approx(expected, abs=1e-8) and ours[0] < 1e-12


@pytest.mark.parametrize("max_bond", [None, 6])
def test_charges_are_kept(max_bond):
    A = two_site_tensors("Hubbard", 4.0)[-1]
    U = before_a_split(A, (4, 4), max_bond, charges=HUBBARD_CHARGES, symmetry="U1U1")
    totals = np.add(np.array(HUBBARD_CHARGES)[:, None], HUBBARD_CHARGES).reshape(16, 2)
    assert not U.reshape(16, 16)[(totals[:, None] != totals).any(-1)].any()
    cost = entropy if max_bond is None else lambda *x: weights(*x)[max_bond:].sum()
    assert cost(U, A, (4, 4)) < 0.9 * cost(np.eye(16), A, (4, 4))


def test_layers_lose_less_than_no_gates():
    psi, losses = ground_state("Ising", 12), {}
    for method in "auto", "identity":
        out, gates = fd.disentangle_mps(psi, 4, max_bond=4, method=method, seed=0)
        losses[method] = infidelity(state(out), replay(state(psi), gates))
    assert losses["auto"] < 0.2 * losses["identity"]


@pytest.mark.parametrize("d", [2, 4])
def test_a_state_that_fits_loses_nothing(d):
    psi, info = qtn.MPS_rand_state(6, 4, d, seed=0), {}
    out, gates = fd.disentangle_mps(psi, 4, max_bond=4, seed=0, info=info)
    assert infidelity(state(out), replay(state(psi), gates)) < 1e-14
    assert (np.diff(info["entropies"], axis=0) < 1e-12).all()


@pytest.mark.parametrize("size", [4, 6])
def test_a_large_gate_that_cannot_gain_is_the_identity(rng, size):
    """The tensor is at a minimum, where Löwdin's gate leaves more entropy."""
    dims = size, size
    A = gaussian(rng, size**2, size, size)
    U = fd.find_disentangler(A, dims, method="converged", seed=0)
    best = np.tensordot(U.reshape(size**2, -1), A, 1)
    found = fd.find_disentangler(best, dims, method="auto", seed=0)
    assert np.array_equal(found.reshape(size**2, -1), np.eye(size**2))
