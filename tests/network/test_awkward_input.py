"""Legs of size 1, mixed dtypes, and gauges that span many orders of magnitude."""

from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
import symmray as sr
import tenpy
import torch

import quimb_fastdis as fd
from benchmarks.reference import gaussian, shannon

from ..helpers import GPUS, assert_close, convert, dense, host, spectrum
from .test_symmray import SITES, entropy, random_mps, random_network, vector


def spin_chain(pattern):
    options = {"L": len(pattern), "Jx": 1.0, "Jy": 1.0, "Jz": 1.0, "conserve": "Sz"}
    model = tenpy.SpinChain(options)
    sites = model.lat.mps_sites()
    return model, tenpy.MPS.from_product_state(
        sites, pattern, unit_cell_width=len(pattern)
    )


def test_a_long_neel_state():
    psi = fd.as_mps(spin_chain(["up", "down"] * 70)[1], block_sparse=True)
    sites = psi.site_inds
    assert fd.entanglement_entropy(psi, sites[:70]) == pytest.approx(0, abs=1e-12)
    legs = sites[69:71], sites[:69], sites[71:]
    out = fd.fast_disentangle(psi, *legs, contract="split", max_bond=2, seed=0)
    assert fd.entanglement_entropy(out, sites[::2]) == pytest.approx(0, abs=1e-12)


def test_a_domain_wall():
    model, state = spin_chain(["up"] * 50 + ["down"] * 50)
    options = {"dt": 0.1, "N_steps": 6, "trunc_params": {"chi_max": 32}}
    tenpy.TEBDEngine(state, model, options).run()
    psi = fd.as_mps(state, block_sparse=True)
    expected = state.entanglement_entropy()[49]
    assert expected > 0.2
    assert fd.entanglement_entropy(psi, psi.site_inds[:50]) == pytest.approx(expected)


def test_a_product_peps_with_one_entangled_pair():
    peps = qtn.PEPS.rand(24, 24, 1, seed=0)
    assert fd.entanglement_entropy(peps, ["k1,1", "k22,22"]) < 1e-12
    left, right = peps[1, 1], peps[1, 2]
    qtn.new_bond(left, right, 2)
    for n, tensor in enumerate((left, right)):
        tensor.randomize_(seed=n)
    M = (left @ right).squeeze().transpose("k1,1", "k1,2").data
    expected = shannon(spectrum(M, [0]))
    assert fd.entanglement_entropy(peps, ["k1,1", "k22,22"]) == pytest.approx(expected)
    legs = ("k1,1", "k1,2"), "k0,0", "k22,22"
    options = {"method": "polished", "contract": "split", "cutoff": 1e-12, "seed": 0}
    for flag in False, True:
        out = fd.fast_disentangle(
            peps, *legs, spectator_inds=..., environment=flag, **options
        )
        assert fd.entanglement_entropy(out, "k1,1") < 1e-8


def test_fermions_with_many_bonds_of_one_state(rng):
    """A bond of one odd state still has signs, which must not reach the entropy."""
    tn = random_network(rng, [(0, 1), (1, 2), (2, 3)], "Z2", True)
    extended = tn.copy()
    odd = sr.BlockIndex({1: 1}, False)
    for n in range(80):
        one = sr.FermionicArray(
            [odd, odd.conj()], 0, {(1, 1): np.ones((1, 1))}, symmetry="Z2"
        )
        ends = qtn.Tensor(one, (f"x{n}", f"x{(n + 1) % 80}"))
        extended |= ends
    index = odd
    for n in range(14):  # each links two tensors of the state
        for site, leg in (n % 4, index), ((n + 2) % 4, index.conj()):
            options = {"symmetry": "Z2", "label": (n, site)}
            end = sr.FermionicArray([leg], 1, {(1,): np.ones(1)}, **options)
            tensor = extended[f"I{site}"]
            joined = tensor @ qtn.Tensor(end, [f"y{n}"])
            joined = joined.transpose(*map(str, rng.permutation(joined.inds)))
            tensor.modify(data=joined.data, inds=joined.inds)
    for left in ["k0", "k2"], ["k1"], ["k0", "k3"]:
        expected = entropy(tn, left, SITES["Z2"])
        assert fd.entanglement_entropy(extended, left) == pytest.approx(expected)


@pytest.mark.parametrize("on_torch", [False, True])
@pytest.mark.parametrize("mixes_blocks", [False, True])
def test_real_and_complex_blocks(rng, on_torch, mixes_blocks):
    psi = random_mps(rng, 5, "U1", False, "float64")
    data = psi[2].data
    blocks = dict(data.blocks)
    for sector in list(blocks)[mixes_blocks:]:
        blocks[sector] = gaussian(rng, *blocks[sector].shape)
    psi[2].modify(data=data.copy_with(blocks=blocks))
    uniform = psi.copy()
    for tensor in uniform:
        tensor.modify(data=tensor.data.copy())
        tensor.data.apply_to_arrays(lambda x: x.astype(complex))
    if on_torch:
        for tensor in psi:
            tensor.modify(data=tensor.data.copy())
            tensor.data.apply_to_arrays(torch.tensor)

    def amplitudes(tn):
        tn = tn.copy()
        for tensor in tn:
            tensor.modify(data=tensor.data.copy())
            tensor.data.apply_to_arrays(lambda x: host(x).astype(complex))
        return vector(tn, psi.site_inds, SITES["U1"])

    sites = psi.site_inds
    expected = entropy(uniform, sites[1:3], SITES["U1"])
    assert float(fd.entanglement_entropy(psi, sites[1:3])) == pytest.approx(expected)
    legs = sites[2:4], sites[:2], sites[4:]
    for call in (
        lambda x: fd.disentangle_bond(x, 2, seed=0)[0],
        lambda x: fd.disentangle_mps(x, 2, seed=0)[0],
        lambda x: fd.fast_disentangle(x, *legs, contract=True, seed=0),
        lambda x: fd.fast_disentangle(x, *legs, contract="split", max_bond=3, seed=0),
    ):
        assert_close(amplitudes(call(psi)), amplitudes(call(uniform)), 1e-8)


@pytest.mark.parametrize("backend", ["numpy", "torch", "guard", *GPUS])
@pytest.mark.parametrize(("dtype", "power"), [("float32", 16), ("float64", 120)])
def test_diagonal_gauges_on_a_peps(backend, dtype, power):
    peps = qtn.PEPS.rand(4, 4, 3, seed=0, dtype=dtype)
    amplitudes = dense(peps, peps.site_inds).astype(float)
    gauge = (2.0 ** np.array([-power, 0, power])).astype(dtype)
    for name in peps.inner_inds():
        for tid, diagonal in zip(peps.ind_map[name], (gauge, 1 / gauge)):
            peps.tensor_map[tid].multiply_index_diagonal_(name, diagonal)
    peps = convert(peps, backend)
    for axes in [5], [0, 2, 7, 9, 12, 15]:
        found = fd.entanglement_entropy(peps, [peps.site_inds[n] for n in axes])
        expected = shannon(spectrum(amplitudes, axes))
        assert float(found) == pytest.approx(expected, abs=1e-4)


def test_diagonal_gauges_on_block_sparse_arrays(rng):
    edges = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4)]
    tn = random_network(rng, edges, "Z2", True, "float32")
    expected = entropy(tn, ["k0", "k2"], SITES["Z2"])
    blocks = {0: np.float32([1]), 1: np.float32([2**-20, 2**20])}
    inverses = {q: 1 / x for q, x in blocks.items()}
    for name in tn.inner_inds():
        for tid, gauge in zip(
            tn.ind_map[name], map(sr.BlockVector, (blocks, inverses))
        ):
            tn.tensor_map[tid].multiply_index_diagonal_(name, gauge)
    measure = partial(fd.entanglement_entropy, tn, ["k0", "k2"])
    assert measure() == pytest.approx(expected, abs=1e-4)
