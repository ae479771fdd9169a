"""`apply_gates`, against dense vectors with their own Jordan-Wigner signs."""

from itertools import combinations

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray as sr
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import gaussian, haar, infidelity

from ..helpers import (
    GPUS,
    assert_close,
    convert,
    kind,
    random_mps,
    refused,
    replay,
    second_cupy_device,
    state,
)
from ..network.test_symmray import KINDS, SITES, states, vector
from ..network.test_symmray import random_mps as block_sparse_mps


def random_gates(rng, sizes, count, real=False):
    """Unitaries on neighbours in either order. Half of them exchange the sizes."""
    sizes, gates = list(sizes), []
    for _ in range(count):
        i, j = (rng.integers(len(sizes) - 1) + rng.permutation(2)).tolist()
        inputs = sizes[i], sizes[j]
        sizes[i], sizes[j] = rng.permutation(inputs).tolist()
        U = haar(rng, inputs[0] * inputs[1], real)
        gates.append((U.reshape(sizes[i], sizes[j], *inputs), (i, j)))
    return gates


def fermionic_transpose(x, order, site):
    """`numpy.transpose`, with a sign for each two odd states that change places."""
    if site is not None:
        odd = np.array([np.sum(q) % 2 for q in states(site)])[np.indices(x.shape)]
        for m, n in combinations(order, 2):
            if m > n:
                x = x * (1 - 2 * odd[m] * odd[n])
    return x.transpose(order)


def permuted(psi, order):
    """An MPS of symmray's arrays in another order, by symmray's own splits."""
    rest = psi.contract(all, optimize="greedy")
    rest = rest.reindex({f"k{old}": f"k{new}" for new, old in enumerate(order)})
    tensors = []
    for n in range(psi.L - 1):
        legs = [f"b{n - 1}", f"k{n}"][n == 0 :]
        options = {"bond_ind": f"b{n}", "cutoff": 1e-13, "get": "tensors"}
        site, rest = rest.split(legs, absorb="right", **options)
        tensors.append(site)
    for n, tensor in enumerate([*tensors, rest]):
        tensor.modify(tags=f"I{n}", left_inds=None)
    return qtn.TensorNetwork([*tensors, rest]).view_like(psi)


@given(
    st.lists(st.integers(1, 3), min_size=2, max_size=5), st.booleans(), st.integers(0)
)
def test_gates_and_their_inverse(sizes, real, seed):
    rng = np.random.default_rng(seed)
    psi, gates = random_mps(rng, sizes, 3, True), random_gates(rng, sizes, 6, real)
    phi = fd.apply_gates(psi, iter(gates))
    assert_close(state(phi), replay(state(psi), gates))
    assert phi.dtype == ("float64" if real else "complex128")
    assert_close(state(fd.apply_gates(phi, gates, inverse=True)), state(psi))


@settings(max_examples=25)
@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.integers(0))
def test_an_operator_takes_swaps_of_unequal_sites(sizes, seed):
    rng = np.random.default_rng(seed)
    gates, size = random_gates(rng, sizes, 4), np.prod(sizes)
    matrix = gaussian(rng, size, size) + 5 * np.eye(size)
    H = qtn.MatrixProductOperator.from_dense(matrix, sizes, cutoff=0.0)
    G = replay(np.eye(size).reshape(*sizes, size), gates).reshape(size, size)
    out = fd.transform_operator(H, gates)
    assert_close(np.asarray(out.to_dense()), G @ matrix @ G.conj().T)
    assert_close(np.asarray(fd.apply_gates(H, gates).to_dense()), matrix @ G.T)


@settings(max_examples=15)
@given(st.sampled_from(KINDS), st.booleans(), st.integers(0))
def test_symmrays_gates_are_undone(case, is_reversed, seed):
    rng, site = np.random.default_rng(seed), SITES[case[0]]
    psi = block_sparse_mps(rng, 4, *case)
    phi, gates = fd.disentangle_mps(psi, 2, method="fast", seed=0)
    if is_reversed:
        gates = [(G.transpose((1, 0, 3, 2)), sites[::-1]) for G, sites in gates]
    x, y = (vector(tn, psi.site_inds, site) for tn in (psi, phi))
    assert_close(vector(fd.apply_gates(psi, gates), psi.site_inds, site), y)
    back = fd.apply_gates(phi, gates, inverse=True)
    assert_close(vector(back, psi.site_inds, site), x)


def test_the_gates_of_a_fit():
    psi, info = qtn.MPS_rand_state(6, 4, seed=0), {}
    phi, gates = fd.compress_mps(psi, 2, 2, max_iterations=5, seed=0, info=info)
    back = fd.apply_gates(phi, gates, inverse=True)
    assert 1 - infidelity(state(back), state(psi)) == pytest.approx(info["fidelity"])


def test_a_limit_holds_on_every_bond_and_its_loss_is_reported(rng):
    psi, info = random_mps(rng, [2] * 8, 8), {}
    gates = [(haar(rng, 4), (1, 2))]
    phi = fd.apply_gates(psi, gates, max_bond=6, info=info)
    loss = infidelity(
        state(phi), replay(state(psi), [(gates[0][0].reshape([2] * 4), (1, 2))])
    )
    assert phi.max_bond() == 6 and loss <= info["discarded"] < 1.1 * loss
    assert phi.norm() == pytest.approx(psi.norm())


def test_rounding_errors_do_not_raise_the_bond_dimension(rng):
    psi = qtn.MPS_rand_state(14, 2, seed=0)
    gates = random_gates(rng, [2] * 14, 25)
    assert (
        fd.apply_gates(fd.apply_gates(psi, gates), gates, inverse=True).max_bond() == 2
    )


@pytest.mark.parametrize("backend", ["torch", "guard", *GPUS])
def test_the_backend_and_the_precision_are_those_of_the_state(rng, backend):
    psi = random_mps(rng, [2, 3, 2], 2).astype("complex64")
    gates, x = random_gates(rng, [2, 3, 2], 3), convert(psi, backend)
    phi = fd.apply_gates(x, gates)
    assert kind(phi) == kind(x)
    assert_close(state(phi), replay(state(psi), gates), 1e-5)


def test_the_gradient_by_the_state(rng):
    psi = random_mps(rng, [2, 3, 2], 2, real=True)
    gates, x = random_gates(rng, [2, 3, 2], 3, real=True), convert(psi, "torch")
    x[1].data.requires_grad_()
    fd.apply_gates(x, gates).to_dense(optimize="greedy").sum().backward()
    change = gaussian(rng, *psi[1].shape, real=True)
    psi[1].modify(data=change)  # the result is linear in each site
    expected = replay(state(psi), gates).sum()
    assert (x[1].data.grad.numpy() * change).sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("gates", "options", "match"),
    [
        (3, {}, "gates must be a list"),
        ([np.eye(4)], {}, r"gates\[0\] must be a pair"),
        ([(np.eye(4), (0, 2))], {}, "must be neighbours"),
        ([(np.eye(4), (0, 1)), (np.eye(6), (1, 2))], {}, r"gates\[1\] must have the"),
        ([(np.eye(4) * np.nan, (0, 1))], {}, "NaN"),
        ([(2 * np.eye(4), (0, 1))], {"inverse": True}, "not unitary"),
        ([(np.eye(4), (1, 2))], {"max_size": 12}, "max_size=12"),
    ],
)
def test_wrong_calls(gates, options, match):
    psi = qtn.MPS_rand_state(4, 2, seed=0)
    with refused(psi, match, (TypeError, ValueError)):
        fd.apply_gates_(psi, gates, **options)


def test_gates_that_do_not_fit_symmrays_sites():
    psi = sr.MPS_abelian_rand("U1", 4, 4, seed=0)
    other = sr.MPS_abelian_rand("U1", 4, 4, phys_dim={-1: 1, 1: 1}, seed=0)
    _, gate = fd.disentangle_bond(psi, 1, seed=0)
    with pytest.raises(ValueError, match="does not fit the sites"):
        fd.apply_gates(other, [(gate, (1, 2))])
    with pytest.raises(TypeError, match="must be a U1Array"):
        fd.apply_gates(psi, [(np.eye(4), (1, 2))])


def test_a_forgotten_list_and_a_tensor_are_named():
    psi, G = qtn.MPS_rand_state(4, 2, seed=0), np.eye(4).reshape([2] * 4)
    for gates, match in [
        ((G, (1, 2)), "needs a list too"),
        ([(qtn.Tensor(G, "ijkl"), (1, 2))], "quimb Tensor"),
    ]:
        with refused(psi, match, TypeError):
            fd.apply_gates_(psi, gates)


def test_jax_compiles_little(caplog):
    jax = pytest.importorskip("jax")
    psi = qtn.MPS_rand_state(11, 5, seed=0)
    swap = np.eye(4)[[0, 2, 1, 3]]
    gates = [(convert(swap, "jax"), (i % 10, i % 10 + 1)) for i in range(20)]
    there = convert(psi, "jax")
    with jax.log_compiles():
        out = fd.apply_gates(there, gates)
    assert sum("Compiling" in record.message for record in caplog.records) < 30
    assert kind(out) == kind(there)
    assert_close(state(out), state(fd.apply_gates(psi, gates)))


def test_cupy_gates_from_another_device():
    psi = qtn.MPS_rand_state(4, 2, seed=0)
    phi, gates = fd.disentangle_mps(psi, 1, seed=0)
    with second_cupy_device():
        elsewhere = [(convert(G, "cupy"), where) for G, where in gates]
    assert_close(state(fd.apply_gates(convert(psi, "cupy"), elsewhere)), state(phi))
    fd.transform_operator(convert(qtn.MPO_ham_heis(4), "cupy"), elsewhere)
