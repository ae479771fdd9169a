"""Derivatives, at full and at deficient rank, against those of the dense vector."""

import numpy as np
import pytest
import quimb.tensor as qtn
import torch
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import ising_2d, plus_state
from benchmarks.reference import gaussian

from .helpers import apply_gate, assert_close, assert_isometric_in, convert, host, state


def padded(tn, bond):
    return tn.expand_bond_dimension(bond, inplace=False)


STATES = {
    "random": lambda: qtn.MPS_rand_state(6, 2, seed=0),
    "complex": lambda: qtn.MPS_rand_state(6, 3, dtype="complex128", seed=1),
    "ghz": lambda: qtn.MPS_ghz_state(6),
    "padded": lambda: padded(qtn.MPS_neel_state(6), 2),
}


def through_gates(call):
    def route(psi):
        out, gates = call(psi)
        return out, gates if isinstance(gates, list) else [(gates, (2, 3))]

    return route


def by_labels(**options):
    def route(psi):
        info, names = {}, psi.site_inds
        legs = names[2:4], names[:2], names[4:]
        out = fd.fast_disentangle(psi, *legs, seed=0, info=info, **options)
        return out, [(info["unitary"], (2, 3))]

    return route


ROUTES = {
    "bond": through_gates(lambda psi: fd.disentangle_bond(psi, 2, seed=0)),
    "layer": through_gates(lambda psi: fd.disentangle_mps(psi, 1, seed=0)),
    "layers": through_gates(lambda psi: fd.disentangle_mps(psi, 3, seed=0)),
    "roomy": through_gates(lambda psi: fd.disentangle_mps(psi, 2, max_bond=64, seed=0)),
    "lazy": by_labels(),
    "contracted": by_labels(contract=True, method="polished"),
    "split": by_labels(contract="split"),
    "mera": lambda psi: (fd.mps_to_mera(psi, None, seed=0), []),
    "as_mps": lambda psi: (fd.as_mps(psi), []),
}


def with_arrays(tn, arrays):
    tn = tn.copy()
    for tensor, data in zip(tn, arrays):
        tensor.modify(data=data)
    return tn


def amplitudes(tn, names):
    full = qtn.tensor_contract(*tn, output_inds=names, optimize="greedy")
    return full.data * 10.0**tn.exponent


def check_derivative(rng, tn, route, mode="reverse", expected_map=None):
    """The slope of a linear function of the result, along a random direction."""
    names, real = sorted(tn.outer_inds()), "float" in tn.dtype
    backend = "jax" if mode == "jax" else "torch"
    directions = [gaussian(rng, *t.shape, real=real) for t in tn]
    probe = gaussian(rng, *map(tn.ind_size, names), real=real)
    found = []

    def function(*arrays):
        out, gates = route(with_arrays(tn, arrays))
        found[:] = gates
        return (amplitudes(out, names) * convert(probe, backend)).sum().real

    start = tuple(convert(np.asarray(t.data), backend) for t in tn)
    tangents = tuple(convert(x, backend) for x in directions)
    if mode == "jax":
        import jax

        slope = jax.jvp(function, start, tangents)[1]
    elif mode == "forward":
        slope = torch.func.jvp(function, start, tangents)[1]
    else:
        leaves = [x.requires_grad_() for x in start]
        gradients = torch.autograd.grad(function(*leaves), leaves)
        slope = sum((g.conj() * d).sum().real for g, d in zip(gradients, tangents))

    def exact(step):
        arrays = [t.data + step * d for t, d in zip(tn, directions)]
        vector = amplitudes(with_arrays(tn, arrays), names)
        for gate, sites in found:
            entries = [x.item() for x in gate.reshape(-1)]
            vector = apply_gate(vector, np.reshape(entries, [2] * 4), sites)
        return ((expected_map(vector) if expected_map else vector) * probe).sum().real

    expected = (exact(1e-6) - exact(-1e-6)) / 2e-6
    assert float(slope) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("mode", ["reverse", "forward"])
@pytest.mark.parametrize("name", STATES)
@pytest.mark.parametrize("route", ROUTES)
def test_chains(rng, route, name, mode):
    check_derivative(rng, STATES[name](), ROUTES[route], mode)


@pytest.mark.parametrize(("route", "name"), [("layer", "random"), ("mera", "ghz")])
def test_chains_on_jax(rng, route, name):
    check_derivative(rng, STATES[name](), ROUTES[route], "jax")


@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_a_tripartite_split_of_low_rank(rng, mode):
    data = np.einsum("n,ab->nab", gaussian(rng, 6), gaussian(rng, 2, 2))
    tn = qtn.TensorNetwork([qtn.Tensor(data, "nab")])

    def route(tn):
        return fd.split_tripartite(tn.tensors[0], "n", "a", "b", seed=0), []

    check_derivative(rng, tn, route, mode)


@pytest.mark.parametrize("deficient", [False, True])
@pytest.mark.parametrize("shape", [(2, 2), (2, 3)])
def test_isometric_forms(rng, shape, deficient):
    peps = (
        padded(plus_state(*shape), 2) if deficient else qtn.PEPS.rand(*shape, 2, seed=0)
    )

    def route(peps):
        iso = fd.peps_to_isotns(peps, method="identity")
        return fd.moses_move(iso, 0, method="fast", seed=0), []

    check_derivative(rng, peps, route)


@pytest.mark.parametrize("steps", [0, 1])
def test_the_norm_of_an_evolved_state_has_a_gradient(rng, steps):
    ham = ising_2d(1, 2)
    (term,) = ham.terms.values()

    def evolved(vector):
        vector = expm(-0.1 * steps * np.asarray(term)) @ vector.ravel()
        return vector.reshape(2, 2) / np.linalg.norm(vector)

    def route(peps):
        return fd.tebd2(peps, ham, 0.1, steps, seed=0), []

    check_derivative(rng, qtn.PEPS.rand(1, 2, 2, seed=0), route, expected_map=evolved)


def test_a_long_chain_of_low_rank_stays_small_and_exact():
    psi = convert(qtn.MPS_rand_state(40, 2, seed=0), "torch")
    leaves, info = [t.data.requires_grad_() for t in psi], {}
    out, _ = fd.disentangle_mps(psi, 2, seed=0, info=info)
    assert out.max_bond() <= 64
    bra = out.copy()
    bra.apply_to_arrays(torch.Tensor.detach)
    ours = torch.autograd.grad(bra.H @ out, leaves)
    for x, y in zip(ours, torch.autograd.grad(psi.H @ psi / 2, leaves)):
        assert_close(x, y, 1e-8)
    first, last = info["cur_orthog"]
    for i in [*range(first), *range(last + 1, 40)]:
        inward = out.bond(i, i + 1 if i < first else i - 1)
        assert_isometric_in(out[i], [n for n in out[i].inds if n != inward])


def test_tracking_changes_no_value_and_keeps_a_mera_isometric():
    psi = convert(qtn.MPS_ghz_state(6), "torch")
    psi.apply_to_arrays(torch.Tensor.requires_grad_)
    mera = fd.mps_to_mera(psi, None, seed=0)
    assert_close(state(mera), state(host(psi)))
    for t in mera:
        assert_isometric_in(t, t.left_inds)


@pytest.mark.parametrize("name", ["random", "ghz"])
def test_the_entropy_in_both_modes(rng, name):
    psi = STATES[name]()
    start = tuple(convert(np.asarray(t.data), "torch") for t in psi)
    tangents = tuple(convert(gaussian(rng, *t.shape, real=True), "torch") for t in psi)

    def entropy(*arrays):
        return fd.entanglement_entropy(with_arrays(psi, arrays), psi.site_inds[:3], 2)

    ahead, behind = (
        entropy(*(x + h * d for x, d in zip(start, tangents))) for h in (1e-6, -1e-6)
    )
    gradients = torch.func.grad(entropy, tuple(range(6)))(*start)
    reverse = sum((g * d).sum() for g, d in zip(gradients, tangents))
    for slope in reverse, torch.func.jvp(entropy, start, tangents)[1]:
        assert float(slope) == pytest.approx(float(ahead - behind) / 2e-6, abs=1e-6)
