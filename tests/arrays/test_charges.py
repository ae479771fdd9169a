"""Gates that conserve a charge, on plain arrays."""

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import HUBBARD_CHARGES, two_site_tensors
from benchmarks.reference import entropy, gaussian, haar
from benchmarks.timing import peak_bytes

from ..helpers import (
    DTYPES,
    GPUS,
    METHODS,
    assert_unitary,
    convert,
    cut_entropy,
    host,
    kind,
    may_warn,
    random_mps,
)
from .test_fast import factor, hard_tensors

MODULI = {"U1": [0], "Z2": [2], "Z3": [3], "U1U1": [0, 0], "U1Z2": [0, 2]}


def allowed(left, right, symmetry):
    """Whether two states of (i, j) have the same total charge."""
    totals = np.array([np.atleast_1d(np.add(p, q)) for p, q in product(left, right)])
    moduli = np.array([n or 10**6 for n in MODULI[symmetry]])
    return ((totals[:, None] - totals) % moduli == 0).all(-1)


def assert_conserving(U, left, right, symmetry, tol=1e-12):
    assert_unitary(U, tol)
    mask = allowed(left, right, symmetry)
    assert not host(U).reshape(-1, *mask.shape)[:, ~mask].any()


def block_diagonal(mask, block):
    """A matrix whose blocks, as ``mask`` shows them, come from ``block(size)``."""
    rows = [np.flatnonzero(row) for row in np.unique(mask, axis=0)]
    blocks = [block(len(row)) for row in rows]
    M = np.zeros(mask.shape, blocks[0].dtype)
    for row, B in zip(rows, blocks):
        M[np.ix_(row, row)] = B
    return M


def planted(rng, left, right, symmetry, m3, form, real):
    """A product of three matrices that conserves the charge, and its least entropy."""
    zero = [0 * np.asarray(left[0])]

    def matrix(size):
        return factor(rng, size, size, form, real)

    M1, M2 = (block_diagonal(allowed(q, zero, symmetry), matrix) for q in (left, right))
    if form == "deficient":  # a charge that the state lacks
        M1[rng.integers(len(M1))] *= len(M1) == 1
    M3 = matrix(m3)
    A = np.einsum("ia,jd,bc->ijabcd", M1, M2, M3)
    A = A.reshape(len(M1) * len(M2), len(M1) * m3, -1)
    G = block_diagonal(allowed(left, right, symmetry), lambda n: haar(rng, n, real))
    on_a, on_b = (haar(rng, n, real) for n in A.shape[1:])
    A = np.einsum("kab,lk,ca,db->lcd", A, G, on_a, on_b, optimize=True)
    return A, cut_entropy(M3, 1)


@st.composite
def legs(draw):
    symmetry = draw(st.sampled_from(list(MODULI)))
    charge = st.tuples(*[st.integers(-1, 2)] * len(MODULI[symmetry]))
    left, right = (draw(st.lists(charge, min_size=1, max_size=5)) for _ in "ij")
    return left, right, symmetry


@settings(max_examples=300)
@given(
    legs(),
    st.sampled_from([1, 2, 3, 9]),
    st.sampled_from(["generic", "deficient", "degenerate"]),
    st.booleans(),
    st.integers(0),
)
@may_warn("The charges .* modulo")
def test_a_product_of_three_matrices_is_solved_exactly(case, m3, form, real, seed):
    left, right, symmetry = case
    rng, dims = np.random.default_rng(seed), (len(left), len(right))
    A, least = planted(rng, left, right, symmetry, m3, form, real)
    for method in "fast", "lowdin":
        options = {"charges": {0: left, 1: right}, "symmetry": symmetry, "seed": rng}
        U = fd.find_disentangler(A, dims, method=method, **options)
        assert U.dtype == A.dtype
        assert_conserving(U, left, right, symmetry)
        assert entropy(U, A, dims) == pytest.approx(least, abs=1e-8)


@may_warn("The charges .* modulo")
@given(
    legs(),
    st.integers(1, 6),
    st.integers(1, 6),
    st.sampled_from(DTYPES),
    st.integers(0),
)
def test_never_worse_than_the_identity(case, a, b, dtype, seed):
    left, right, symmetry = case
    rng, dims = np.random.default_rng(seed), (len(left), len(right))
    A = gaussian(rng, 2, dims[0] * dims[1], a, b, real="float" in dtype).astype(dtype)
    tol = 500 * np.finfo(dtype).eps
    before = entropy(np.array([np.eye(len(A[0]))] * 2), A, dims)
    for method in "polished", fd.Converged(max_iterations=10):
        options = {"charges": {0: left, 1: right}, "symmetry": symmetry, "seed": rng}
        U = fd.find_disentangler(A, dims, method=method, **options)
        assert U.dtype == A.dtype
        assert_conserving(U, left, right, symmetry, tol)
        assert (entropy(U, A, dims) <= before + tol).all()


@pytest.mark.parametrize("method", [*METHODS, fd.Fast(2, True), "identity"])
@pytest.mark.parametrize("charges", [[0, 1], [1, 0, 1]])
def test_hard_tensors(rng, method, charges):
    A = np.array(hard_tensors(rng, len(charges), True))
    U = fd.find_disentangler(A, (len(charges),) * 2, charges=charges, method=method)
    assert_conserving(U, charges, charges, "U1")


@pytest.mark.parametrize(
    ("model", "coupling", "charges", "symmetry"),
    [("XXZ", 0.5, [1, -1], "U1"), ("Hubbard", 4.0, HUBBARD_CHARGES, "U1U1")],
)
def test_converged_on_ground_states(rng, model, coupling, charges, symmetry):
    dims, mask = (len(charges),) * 2, allowed(charges, charges, symmetry)
    conserving = {"charges": charges, "symmetry": symmetry}

    def reached(A, method="converged", **options):
        U = fd.find_disentangler(A, dims, method=method, seed=0, **options)
        return entropy(U, A, dims)

    for bond, A in enumerate(two_site_tensors(model, coupling)):
        ours = reached(A, **conserving)
        for _ in range(3):
            start = block_diagonal(mask, lambda size: haar(rng, size))
            assert ours < reached(A + 0j, fd.Converged(init=start), **conserving) + 1e-5
        # At the end of the Hubbard chain, every conserving gate is 3% above a free one.
        if bond or model == "XXZ":
            assert ours < 1.01 * reached(A)


@pytest.mark.parametrize("backend", ["torch", "jax", "guard", *GPUS])
def test_one_seed_gives_one_entropy_on_every_backend(rng, backend, monkeypatch):
    monkeypatch.setattr("quimb_fastdis.arrays.problem._numpy_view", lambda _: None)
    A, charges = gaussian(rng, 6, 4, 3), {0: [0, 1], 1: [0, 1, 1]}
    x = convert(A, backend)
    for method in [*METHODS[:3], fd.Converged(max_iterations=2)]:
        options = {"charges": charges, "method": method, "seed": 0}
        U = fd.find_disentangler(x, (2, 3), **options)
        assert kind(U) == kind(x)
        assert_conserving(U, *charges.values(), "U1")
        expected = entropy(fd.find_disentangler(A, (2, 3), **options), A, (2, 3))
        assert entropy(host(U), A, (2, 3)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("charges", [None, [0, 1]])
def test_lowdin_under_jit_and_vmap(rng, charges):
    A = gaussian(rng, 3, 4, 3, 3, real=True)

    def find(x):
        return fd.find_disentangler(x, (2, 2), charges=charges, method="lowdin", seed=0)

    expected = entropy(np.array([find(x) for x in A]), A, (2, 2))
    for U in jax.jit(jax.vmap(find))(A), torch.vmap(find)(torch.tensor(A)):
        assert entropy(host(U), A, (2, 2)) == pytest.approx(expected)


def test_a_users_unitary_must_conserve_the_charges(rng):
    A, swap = gaussian(rng, 4, 3, 3), np.eye(4)[[0, 2, 1, 3]]
    noisy = swap + 1e-12 * gaussian(rng, 4, 4)
    for method in lambda *_: noisy, fd.Converged(init=noisy):
        U = fd.find_disentangler(A, (2, 2), charges=[0, 1], method=method)
        assert_conserving(U, [0, 1], [0, 1], "U1", 1e-10)
    for method in lambda *_: haar(rng, 4), fd.Converged(init=haar(rng, 4)):
        with pytest.raises(ValueError, match="does not conserve"):
            fd.find_disentangler(A, (2, 2), charges=[0, 1], method=method)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"charges": [0, 1, 2]}, "3 entries.*2 states"),
        ({"charges": [0.5, -0.5]}, "integers.*2 Sz"),
        ({"charges": "01"}, "must be a list"),
        ({"charges": 1}, "must be a list"),
        ({"charges": {0: [0, 1]}}, "no entry for 1"),
        ({"charges": [(0, 1), (1, 0)]}, "1 factor"),
        ({"charges": [0, 1], "symmetry": "U1U1"}, "2 factor"),
        ({"charges": [0, 1], "symmetry": "SU2"}, "symmetry must be"),
        ({"charges": [0, 1], "symmetry": 2}, "symmetry must be"),
        ({"symmetry": "Z2"}, "needs charges"),
        ({"charges": [0, 1], "method": "clifford"}, 'cannot conserve.*"auto"'),
        (
            {"charges": [0, 1], "method": fd.Converged(init="clifford")},
            "cannot conserve",
        ),
    ],
)
def test_wrong_calls(rng, options, match):
    with pytest.raises((TypeError, ValueError), match=match):
        fd.find_disentangler(gaussian(rng, 4, 2, 2), (2, 2), **options)


@pytest.mark.parametrize(
    ("charges", "symmetry"),
    [([1, -1], "Z2"), ([0, 3], "Z3"), ([(0, 1), (1, -1)], "U1Z2"), ([2, 0], "Z2")],
)
def test_labels_that_become_one_charge_warn_once(rng, charges, symmetry):
    psi, options = random_mps(rng, [2] * 4), {"charges": charges, "symmetry": symmetry}
    for call in (
        lambda: fd.find_disentangler(gaussian(rng, 4, 2, 2), (2, 2), **options),
        lambda: fd.fast_disentangle(psi, ("k1", "k2"), "k0", "k3", **options),
        lambda: fd.disentangle_mps(psi, 2, **options),
    ):
        with pytest.warns(UserWarning, match="conserve nothing.*as 0 and 1") as caught:
            call()
        assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("charges", [[0, 1], [1, 1], [-1, 2]])
def test_other_labels_do_not_warn(rng, charges):
    U = fd.find_disentangler(
        gaussian(rng, 4, 2, 2), (2, 2), charges=charges, symmetry="Z2"
    )
    assert_conserving(U, charges, charges, "Z2")


def ipeps_pair(rng, charges, weights):
    """Two random sites with a U(1) charge, and a gate on their upper legs."""
    w = np.array(weights)
    scale = np.einsum("u,l,d,r->uldr", w, w, w, w**0.5)
    is_allowed = sum(np.ix_([1, -1], *[charges] * 4)) == 1
    left, right = rng.normal(size=(2, *is_allowed.shape)) * is_allowed * scale
    left[0, 0, 0, 0, 0] = right[0, 0, 0, 0, 0] = 2
    return np.einsum("puldx,qvrex->uvldpqer", left, right).reshape(25, 50, 50)


@pytest.mark.parametrize("method", ["fast", "lowdin"])
def test_no_seed_ends_far_above_the_free_gate(method):
    """From a random slice of the heaviest sector, some seeds end 40% higher."""
    charges = [0, 2, 2, -2, 0]
    A = ipeps_pair(np.random.default_rng(1), charges, [1, 0.5, 0.5, 0.4, 0.5])

    def reached(seed, **options):
        U = fd.find_disentangler(A, (5, 5), method=method, seed=seed, **options)
        return entropy(U, A, (5, 5))

    free = np.median([reached(seed) for seed in range(5)])
    both = {0: charges, 1: [-q for q in charges]}
    assert max(reached(seed, charges=both) for seed in range(15)) < 1.15 * free


@pytest.mark.parametrize(
    "charges", [list(range(24)), [0] * 12 + [3**n for n in range(12)]]
)
def test_the_memory_does_not_grow_with_the_sectors(rng, charges):
    A = gaussian(rng, 24 * 24, 24, 24, real=True)
    find = partial(fd.find_disentangler, A, (24, 24), seed=0)
    assert_conserving(find(charges=charges), charges, charges, "U1")
    assert peak_bytes(find, charges=charges) < 1.5 * peak_bytes(find)


@pytest.mark.parametrize("method", METHODS)
def test_entries_near_the_ends_of_single_precision(rng, method):
    A = gaussian(rng, 4, 5, 20, real=True).astype("float32")
    find = partial(fd.find_disentangler, dims=(2, 2), charges=[0, 1], method=method)
    expected = entropy(find(A, seed=0), A, (2, 2))
    for scale in 1e-30, 1e-19, 3e17, 1e18, 1.5e18, 3e18, 1e30:
        U = find(A * np.float32(scale), seed=0)
        assert entropy(U, A, (2, 2)) == pytest.approx(expected, abs=1e-3)
