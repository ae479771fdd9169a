"""Gradients through a truncation, and second derivatives: each is right, or raises."""

from functools import partial

import jax
import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import quimb_fastdis as fd
from benchmarks.models import legs_of
from benchmarks.reference import gaussian, haar

from .helpers import convert
from .test_gradients import STATES, amplitudes, with_arrays

GATE = haar(np.random.default_rng(0), 4, real=True)
FIXED = {"method": lambda *_: GATE}


def labelled(psi, **options):
    legs = legs_of(psi, 2, 3)
    return fd.fast_disentangle(psi, *legs, contract="split", **FIXED | options)


def with_gauges(psi, **options):
    gauges = {
        name: np.linspace(1, 0.5, psi.ind_size(name)) for name in psi.inner_inds()
    }
    out = labelled(psi, gauges=gauges, **options)
    out.gauge_simple_insert({name: torch.as_tensor(x) for name, x in gauges.items()})
    return out


def tripartite(psi, **options):
    t = psi.contract(all, optimize="greedy")
    k = psi.site_inds
    return fd.split_tripartite(t, k[2:4], k[:2], k[4:], method="identity", **options)


ROUTES = {
    "bond": lambda psi, **limit: fd.disentangle_bond(psi, 2, **FIXED, **limit)[0],
    "layers": lambda psi, **limit: fd.disentangle_mps(psi, 2, **FIXED, **limit)[0],
    "apply": lambda psi, **limit: fd.apply_gates(psi, [(GATE, (3, 4))], **limit),
    "as_mps": fd.as_mps,
    "amplitudes": lambda psi, **limit: fd.as_mps(
        amplitudes(psi, psi.site_inds), **limit
    ),
    "labels": labelled,
    "isometry": partial(labelled, absorb="left"),
    "local": partial(labelled, environment=False),
    "gauges": with_gauges,
    "tripartite": tripartite,
    "tree": lambda psi, max_bond=None, **limit: fd.mps_to_mera(
        psi, max_bond, method="identity", sweeps=0, **limit
    ),
}


def along_a_line(rng, psi, function, backend="torch"):
    """The function of a network, as a function of one real number."""
    real = "float" in psi.dtype
    steps = [convert(gaussian(rng, *t.shape, real=real), backend) for t in psi]
    start = [convert(np.asarray(t.data), backend) for t in psi]
    return lambda t: function(
        with_arrays(psi, [x + t * d for x, d in zip(start, steps)])
    )


def linear_in_the_result(rng, psi, route):
    probe = torch.tensor(gaussian(rng, *[2] * psi.L, real=True))
    return along_a_line(
        rng, psi, lambda tn: (amplitudes(route(tn), psi.site_inds) * probe).sum().real
    )


def slope(f, h=1e-6):
    return float(f(h) - f(-h)) / (2 * h)


def curvature(f, h=1e-4):
    return float(f(h) - 2 * f(0.0) + f(-h)) / h**2


ZERO = torch.zeros((), dtype=torch.float64)


def backward_twice(f):
    t = ZERO.clone().requires_grad_()
    (first,) = torch.autograd.grad(f(t), t, create_graph=True)
    return torch.autograd.grad(first, t)[0]


@pytest.mark.parametrize("limit", [{"max_bond": 2}, {"cutoff": 0.03}], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("route", ROUTES)
def test_the_gradient_through_a_truncation(rng, route, dtype, limit):
    psi = qtn.MPS_rand_state(6, 4, dtype=dtype, seed=1)
    f = linear_in_the_result(rng, psi, partial(ROUTES[route], **limit))
    assert float(torch.func.grad(f)(ZERO)) == pytest.approx(slope(f), rel=1e-6)
    _, forward = torch.func.jvp(f, (ZERO,), (ZERO + 1,))
    assert float(forward) == pytest.approx(slope(f), rel=1e-6)


@pytest.mark.parametrize("route", ["bond", "labels", "local"])
def test_a_truncation_beside_a_bond_of_low_rank(rng, route):
    psi = qtn.MPS_rand_state(6, 3, seed=1)
    psi[1].multiply_index_diagonal_(psi.bond(1, 2), np.array([1.0, 1, 0]))
    f = linear_in_the_result(rng, psi, partial(ROUTES[route], max_bond=2))
    assert float(torch.func.grad(f)(ZERO)) == pytest.approx(slope(f), rel=1e-5)


@pytest.mark.parametrize("name", ["random", "padded"])
def test_an_exact_split_with_gauges(rng, name):
    psi = STATES[name]()
    f = linear_in_the_result(rng, psi, with_gauges)
    assert float(torch.func.grad(f)(ZERO)) == pytest.approx(slope(f), rel=1e-5)


def test_a_truncation_through_equal_values_has_a_finite_gradient(rng):
    f = linear_in_the_result(rng, STATES["ghz"](), partial(fd.as_mps, max_bond=1))
    assert abs(float(torch.func.grad(f)(ZERO))) < 100


def test_a_lossy_moses_move_refuses_its_gradient():
    peps = convert(qtn.PEPS.rand(3, 3, 2, dist="uniform", seed=0), "torch")
    peps.apply_to_arrays(torch.Tensor.requires_grad_)
    iso = fd.peps_to_isotns(peps, max_bond=2, max_center_bond=2, seed=0)
    with pytest.raises(NotImplementedError, match="Moses move truncates"):
        iso[0, 0].data.sum().backward()


def entropy(tn, alpha=1):
    return fd.entanglement_entropy(tn, tn.site_inds[:3], alpha)


SECOND = {
    "torch": backward_twice,
    "torch.func": lambda f: torch.func.hessian(f)(ZERO),
    "jax": lambda f: jax.hessian(f)(0.0),
    "jax.jit": lambda f: jax.jit(jax.hessian(f))(0.0),
}


@pytest.mark.parametrize("name", ["random", "complex"])
@pytest.mark.parametrize("way", SECOND)
def test_the_second_derivative_of_an_entropy(rng, way, name):
    f = along_a_line(rng, STATES[name](), entropy, way.partition(".")[0])
    assert float(SECOND[way](f)) == pytest.approx(curvature(f), rel=1e-4)


@pytest.mark.parametrize("name", ["ghz", "padded"])
@pytest.mark.parametrize("way", SECOND)
def test_a_second_derivative_at_low_rank_or_equal_values_is_refused(rng, way, name):
    f = along_a_line(
        rng, STATES[name](), partial(entropy, alpha=2), way.partition(".")[0]
    )
    if way == "jax.jit":
        assert np.isnan(SECOND[way](f))
        return
    with pytest.raises(NotImplementedError, match="second derivative"):
        SECOND[way](f)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("limit", [{}, {"max_bond": 2}], ids=str)
def test_any_second_derivative_is_right_or_raises(rng, route, limit):
    psi = qtn.MPS_rand_state(6, 3, seed=1)
    f = linear_in_the_result(rng, psi, partial(ROUTES[route], **limit))
    try:
        found = float(backward_twice(f))
    except NotImplementedError:
        assert limit or route not in ("bond", "labels", "local")
    else:
        assert found == pytest.approx(curvature(f), rel=1e-4)
