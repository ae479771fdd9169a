"""A MERA stays valid: each site's tag covers its causal cone."""

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import mera_energy

from ..helpers import assert_close, assert_isometric_in, state, unchanged


def assert_cones_give_the_state(mera):
    amplitudes = state(mera)
    for i in range(mera.L):
        cone = mera.select(mera.site_tag(i))
        name = mera.site_ind(i)
        both = cone & cone.H.reindex({name: "bra"})
        found = both.to_dense([name], ["bra"], optimize="greedy")
        M = np.moveaxis(amplitudes, i, 0).reshape(2, -1)
        assert_close(np.asarray(found), M @ M.conj().T)


def test_the_energy_after_a_gate_on_the_upper_legs_of_a_disentangler():
    qu.seed_rand(0)
    mera = qtn.MERA.rand(16)
    ham = qtn.ham_1d_heis(16, cyclic=True)
    first, second, *upper = mera["_UNI", "_LAYER0", "I4"].inds
    for contract in False, True:
        with unchanged(mera):
            out = fd.fast_disentangle(
                mera, upper, first, second, contract=contract, seed=0
            )
        assert mera_energy(out, ham) == pytest.approx(mera_energy(mera, ham))
        assert out.select("I4").num_tensors < 0.6 * out.num_tensors
        for tensor in out:
            assert type(tensor) is qtn.IsoTensor
            assert_isometric_in(tensor, tensor.left_inds)


@settings(max_examples=25)
@given(st.integers(0, 2**31))
def test_any_gates_leave_the_cones_true(seed):
    rng = np.random.default_rng(seed)
    qu.seed_rand(seed)
    mera = qtn.MERA.rand(8, dtype=complex)
    for _ in range(3):
        options = {"contract": [False, True, "split"][rng.integers(3)], "seed": seed}
        if options["contract"] == "split":
            options["max_bond"] = [None, 2][rng.integers(2)]
        if rng.random() < 0.4:
            sites = [str(x) for x in np.roll(mera.site_inds, rng.integers(8))]
            legs = sites[3:5], sites[:3], sites[5:]
        else:  # two bonds of one tensor, in any directions
            tensor = mera.tensors[rng.integers(mera.num_tensors)]
            inds = [str(x) for x in rng.permutation(tensor.inds)]
            k = [x for x in inds if x not in mera.site_inds][:2]
            others = [x for x in inds if x not in k]
            if len(k) < 2:
                continue
            legs = k, others[:1], others[1:]
        try:
            fd.fast_disentangle_(mera, *legs, method="fast", **options)
        except ValueError as error:
            assert "share a bond" in str(error) or "no side" in str(error)
    assert_cones_give_the_state(mera)
    for tensor in mera:
        assert type(tensor) is qtn.IsoTensor
        if tensor.left_inds is not None:
            assert_isometric_in(tensor, tensor.left_inds)


def test_a_stale_flag_does_not_pass_to_a_plain_tensor(rng):
    tensor = qtn.Tensor(rng.normal(size=(2, 2, 2, 2)), "ijab", left_inds="ij")
    call = fd.fast_disentangle
    assert call(tensor, ("i", "j"), "a", "b", contract=True).left_inds is None
    tensor.isometrize_()
    assert call(tensor, ("i", "j"), "a", "b", contract=True).left_inds == ("i", "j")
