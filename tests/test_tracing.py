"""Under jit, vmap and grad."""

import jax
import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import quimb_fastdis as fd
from benchmarks.models import ising_2d, legs_of, plus_state
from benchmarks.reference import entropy, gaussian

from .arrays.test_fast import hard_tensors
from .helpers import (
    assert_close,
    assert_unitary,
    convert,
    cut_entropy,
    host,
    random_mps,
    state,
)
from .test_gradients import with_arrays

METHODS = ["fast", "polished", "clifford"]
TRANSFORMS = {"jax": lambda f: jax.jit(jax.vmap(f)), "torch": torch.vmap}


@pytest.mark.parametrize("backend", TRANSFORMS)
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_traced_calls_reach_the_eager_entropy_and_survive_hard_input(
    rng, method, real, backend
):
    hard = hard_tensors(rng, 2, real)
    A = np.array([*gaussian(rng, 3, 4, 2, 2, real=real), *hard])

    def find(x):
        return fd.find_disentangler(x, (2, 2), method=method, seed=1)

    U = host(TRANSFORMS[backend](find)(convert(A, backend)))
    assert_unitary(U, 1e-11)
    for n in range(3):
        assert entropy(U[n], A[n], (2, 2)) == pytest.approx(
            entropy(find(A[n]), A[n], (2, 2)), abs=1e-8
        )


@pytest.mark.parametrize("backend", TRANSFORMS)
@pytest.mark.parametrize(
    ("shape", "dims"), [((4, 1, 9), (2, 2)), ((6, 20, 18), (2, 3))]
)
def test_the_other_shapes(rng, shape, dims, backend):
    A = gaussian(rng, 1, *shape)

    def find(x):
        return fd.find_disentangler(x, dims, method="polished", seed=1)

    U = host(TRANSFORMS[backend](find)(convert(A, backend)))
    assert entropy(U, A, dims) == pytest.approx(entropy(find(A), A, dims), abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"contract": "split"},
        {"contract": "split", "max_bond": 2, "environment": True},
    ],
    ids=["lazy", "split", "truncated"],
)
def test_a_network_and_its_measures_under_jit_and_grad(rng, options):
    psi = random_mps(rng, [2] * 4, 2, real=True)

    def left_over(arrays):
        tn = with_arrays(psi, arrays)
        out = fd.fast_disentangle(tn, *legs_of(psi, 1, 2), seed=0, **options)
        return fd.entanglement_entropy(out, ("k0", "k1")), fd.entanglement_spectrum(
            out, "k0"
        )

    arrays = [jax.numpy.asarray(t.data) for t in psi]
    (value, weights), gradients = jax.jit(jax.value_and_grad(left_over, has_aux=True))(
        arrays
    )
    leaves = [torch.tensor(t.data, requires_grad=True) for t in psi]
    expected, expected_weights = left_over([t.data for t in psi])
    assert float(value) == pytest.approx(expected, abs=1e-8)
    assert_close(weights, expected_weights, 1e-8)
    for ours, eager in zip(
        gradients, torch.autograd.grad(left_over(leaves)[0], leaves)
    ):
        assert abs(host(ours) - host(eager)).max() < 1e-7


def test_a_default_optimizer_lowers_the_entropy_left_after_a_gate():
    psi = qtn.MPS_rand_state(4, 4, seed=0)

    def gated(tn):
        return fd.fast_disentangle(
            tn, ("k1", "k2"), "k0", "k3", method="polished", seed=0
        )

    def loss(tn):
        return fd.entanglement_entropy(gated(tn), ("k0", "k1"))

    better = qtn.TNOptimizer(psi, loss, autodiff_backend="jax", progbar=False).optimize(
        10
    )
    before, after = (cut_entropy(state(gated(tn)), 2) for tn in (psi, better))
    assert after < before / 2


PSI, PEPS = qtn.MPS_rand_state(4, 2, seed=0), plus_state(2, 2)
LEGS = legs_of(PSI, 1, 2)


@pytest.mark.parametrize(
    ("tn", "call"),
    [
        (PSI, lambda tn: fd.fast_disentangle(tn, *LEGS, method="converged")),
        (PSI, lambda tn: fd.fast_disentangle(tn, *LEGS, method=lambda *_: np.eye(4))),
        (PSI, lambda tn: fd.fast_disentangle(tn, *LEGS, contract="split", cutoff=0.1)),
        (PSI, lambda tn: fd.disentangle_bond(tn, 1)),
        (PSI, lambda tn: fd.disentangle_mps(tn, 1)),
        (PSI, lambda tn: fd.compress_mps(tn, 1, 1)),
        (PSI, lambda tn: fd.mps_to_circuit(tn, 1)),
        (PSI, lambda tn: fd.mps_to_mera(tn[1].data, 2)),
        (PSI, lambda tn: fd.split_tripartite(tn[1], *tn[1].inds)),
        (PEPS, lambda tn: fd.tebd2(tn, ising_2d(2, 2), 0.1, 1)),
    ],
)
def test_what_cannot_be_traced_says_so(tn, call):
    with pytest.raises(TypeError, match="jit_fn=False"):
        jax.jit(lambda arrays: call(with_arrays(tn, arrays)))([t.data for t in tn])


@pytest.mark.parametrize("method", METHODS)
def test_eager_jax_still_refuses_nan(method):
    with pytest.raises(ValueError, match="NaN"):
        fd.find_disentangler(jax.numpy.full((4, 2, 2), np.nan), (2, 2), method=method)
