import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import legs_of
from benchmarks.reference import gaussian

from ..helpers import (
    GPUS,
    apply_gate,
    assert_close,
    convert,
    dense,
    host,
    kind,
    random_mps,
    refused,
    state,
    unchanged,
)

LATTICES = {
    "mps": lambda dtype: (qtn.MPS_rand_state(5, 3, dtype=dtype, seed=0), 2, 1),
    "ring": lambda dtype: (
        qtn.MPS_rand_state(5, 3, dtype=dtype, cyclic=True, seed=0),
        4,
        0,
    ),
    "peps": lambda dtype: (qtn.PEPS.rand(2, 3, 3, dtype=dtype, seed=0), (0, 1), (1, 1)),
}


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        (b, d)
        for b in ("numpy", "torch", "guard", *GPUS)
        for d in ("float32", "complex128")
    ]
    + [("jax", "complex128")],
)
@pytest.mark.parametrize("name", LATTICES)
def test_a_lattice_stays_a_lattice(name, backend, dtype):
    (tn, a, b), info = LATTICES[name](dtype), {}
    there = convert(tn, backend)
    out = fd.fast_disentangle(
        there, *legs_of(tn, a, b), contract="split", seed=0, info=info
    )
    assert (type(out), kind(out), info["discarded"]) == (
        type(tn),
        kind(there),
        pytest.approx(0),
    )
    assert [(t.inds, t.tags) for t in out] == [(t.inds, t.tags) for t in tn]
    axes = [list(tn.sites).index(site) for site in (a, b)]
    expected = apply_gate(state(tn), host(info["unitary"]).reshape([2] * 4), axes)
    assert_close(state(out), expected, 1e-5 if dtype == "float32" else 1e-11)


@pytest.mark.parametrize("environment", [False, True])
@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_any_scale(rng, scale, environment):
    psi, info = random_mps(rng, [2, 3, 2, 2]), {}
    for i in 1, 2:
        psi[i].modify(data=psi[i].data * scale)
    fd.fast_disentangle_(
        out := psi.copy(),
        *legs_of(psi, 1, 2),
        contract="split",
        environment=environment,
        info=info,
    )
    for tn in psi, out:
        for i in 1, 2:
            tn[i].modify(data=tn[i].data / (scale or 1))
    assert_close(
        state(out), apply_gate(state(psi), info["unitary"].reshape(3, 2, 3, 2), (1, 2))
    )


def test_new_outputs_double_bonds_and_inner_legs(rng):
    shapes = {
        "iaxy": (2, 3, 2, 2),
        "jbxy": (3, 3, 2, 2),
        "iuz": (2, 2, 2),
        "jvz": (3, 2, 2),
    }
    tensors = [
        qtn.Tensor(gaussian(rng, *shape), legs, legs.upper())
        for legs, shape in shapes.items()
    ]
    pair, closed, info = qtn.TensorNetwork(tensors[:2]), qtn.TensorNetwork(tensors), {}
    options = {"contract": "split", "dims": (3, 2), "info": info}
    with unchanged(pair):
        out = fd.fast_disentangle(
            pair, ("i", "j"), "a", "b", out_inds=("j", "n"), **options
        )
    assert [set(t.inds) for t in out] == [set("jax"), set("nbx")]
    assert_close(
        dense(out, "jnab"),
        np.tensordot(info["unitary"], dense(pair, "ijab").reshape(6, 3, 3), 1),
    )
    out = fd.fast_disentangle(closed, ("i", "j"), "a", "b", **options)
    assert out.num_tensors == 4
    assert_close(dense(out), dense(closed))


def test_a_cutoff_finds_the_planted_bond(rng):
    psi = qtn.MatrixProductState.from_dense(np.kron(gaussian(rng, 4), gaussian(rng, 4)))
    psi.gate_split_(np.linalg.qr(gaussian(rng, 4, 4))[0], (1, 2))
    assert psi.bond_size(1, 2) == 4
    fd.fast_disentangle_(psi, *legs_of(psi, 1, 2), contract="split", cutoff=1e-12)
    assert psi.bond_size(1, 2) == 1


def test_sites_that_are_no_neighbours_are_refused(rng):
    psi = random_mps(rng, [2] * 4)
    with refused(psi, "share a bond"):
        fd.fast_disentangle_(psi, ("k0", "k2"), "k1", "k3", contract="split")


class Counting(dict):
    """Counts the entries that are read, by key or in a loop."""

    reads = 0

    def __getitem__(self, key):
        Counting.reads += 1
        return super().__getitem__(key)

    def __iter__(self):
        Counting.reads += len(self)
        return super().__iter__()


@pytest.mark.parametrize("contract", [False, True, "split"])
@pytest.mark.parametrize("inner", [False, True])
def test_a_local_gate_reads_no_more_of_a_longer_chain(contract, inner):
    reads = []
    for sites in 20, 200:
        psi = qtn.MPS_rand_state(sites, 2, seed=0)
        legs = legs_of(psi, 9, 10)
        if inner:
            legs = (psi.bond(8, 9), psi.bond(9, 10)), "k9", ()
        psi.tensor_map, psi.ind_map = Counting(psi.tensor_map), Counting(psi.ind_map)
        Counting.reads = 0
        fd.fast_disentangle_(
            psi, *legs, contract=False if inner else contract, environment=False, seed=0
        )
        reads.append(Counting.reads)
    assert 0 < reads[1] <= reads[0] + 5
