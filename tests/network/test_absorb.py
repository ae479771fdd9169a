"""The side that takes the singular values of a split."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import Z, legs_of
from benchmarks.reference import infidelity

from ..helpers import (
    GPUS,
    assert_close,
    assert_isometric_in,
    convert,
    dense,
    random_mps,
    refused,
    state,
)
from ..test_info import z_on


def assert_points_to(tensor, neighbour):
    assert_isometric_in(
        tensor, [name for name in tensor.inds if name not in neighbour.inds]
    )


@pytest.mark.parametrize("backend", ["numpy", "torch", *GPUS])
@pytest.mark.parametrize("environment", [False, True])
@pytest.mark.parametrize("absorb", ["left", "right"])
def test_a_sweep_keeps_an_mps_canonical(rng, absorb, environment, backend):
    psi, info = random_mps(rng, [2] * 7), {}
    bonds = range(6) if absorb == "right" else range(5, -1, -1)
    psi.canonicalize_(0 if absorb == "right" else 6, info=info)
    psi = convert(psi, backend)
    options = {"contract": "split", "max_bond": 4, "method": "polished", "info": info}
    for i in bonds:
        before = state(psi)
        fd.fast_disentangle_(
            psi,
            *legs_of(psi, i, i + 1),
            absorb=absorb,
            environment=environment,
            **options,
        )
        center = i + (absorb == "right")
        assert info["cur_orthog"] == (center, center)
        for n in {*range(7)} - {center}:
            assert_points_to(psi[n], psi[n + (1 if n < center else -1)])
        gate = dense(qtn.Tensor(info["unitary"], "ijk")).reshape(2, 2, 2, 2)
        exact = np.moveaxis(
            np.tensordot(gate, before, ((2, 3), (i, i + 1))), (0, 1), (i, i + 1)
        )
        assert infidelity(state(psi), exact) == pytest.approx(
            info["discarded"], abs=1e-10
        )


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("absorb", ["left", "right"])
@pytest.mark.parametrize("center", [0, 3, 4, 7])
def test_the_centre_is_true_wherever_it_was(rng, center, absorb, mirrored):
    psi, info = random_mps(rng, [2] * 8), {}
    psi.canonicalize_(center, info=info)
    legs = legs_of(psi, 4, 3) if mirrored else legs_of(psi, 3, 4)
    fd.fast_disentangle_(psi, *legs, contract="split", absorb=absorb, info=info)
    absorber = 3 if (absorb == "left") != mirrored else 4
    ends = {0: (0, absorber), 7: (absorber, 7)}
    assert info["cur_orthog"] == ends.get(center, (absorber, absorber))
    assert_points_to(psi[7 - absorber], psi[absorber])
    expected = z_on(psi, 3)
    assert psi.local_expectation_canonical(Z, 3, info=info) == pytest.approx(expected)


@pytest.mark.parametrize("absorb", ["left", "right"])
@pytest.mark.parametrize("factor", [1.0, 1e200])
def test_a_peps_bond_and_a_norm_beyond_the_floats(absorb, factor):
    peps, where = qtn.PEPS.rand(2, 3, 5, seed=0), ((0, 1), (1, 1))
    legs, options = legs_of(peps, *where), {"contract": "split", "seed": 0}
    expected = dense(fd.fast_disentangle(peps, *legs, **options))
    for site in where:
        peps[site].modify(apply=lambda x: x * factor)
    out = fd.fast_disentangle(peps, *legs, absorb=absorb, **options)
    assert_points_to(*(out[site] for site in where[:: 1 if absorb == "right" else -1]))
    out.exponent -= 2 * np.log10(factor)
    assert_close(dense(out), expected)


@pytest.mark.parametrize("max_bond", [None, 4])
def test_gradients_pass_an_isometry(rng, max_bond):
    psi = convert(random_mps(rng, [2] * 4, 2, real=True), "torch")
    psi.apply_to_arrays(lambda x: x.requires_grad_())
    gradients = []
    for absorb in "both", "right":
        options = {
            "contract": "split",
            "max_bond": max_bond,
            "absorb": absorb,
            "seed": 0,
        }
        out = fd.fast_disentangle(psi, *legs_of(psi, 1, 2), **options)
        (out.to_dense().reshape(-1)[3] ** 2).backward()
        gradients.append(psi[1].data.grad.clone())
        psi[1].data.grad.zero_()
    assert_points_to(out[1], out[2])
    assert_close(*gradients)


def test_wrong_calls(rng):
    psi = random_mps(rng, [2] * 4)
    for options, match in [
        ({"absorb": "left"}, 'needs contract="split"'),
        ({"absorb": "up", "contract": "split"}, "absorb must be"),
        ({"absorb": "left", "contract": "split", "gauges": {}}, "go to the gauge"),
    ]:
        with refused(psi, match):
            fd.fast_disentangle_(psi, *legs_of(psi, 1, 2), **options)
