import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.reference import gaussian, haar, infidelity

from ..helpers import (
    apply_gate,
    assert_close,
    dense,
    random_mps,
    refused,
    state,
    unchanged,
)


def circuit_state(kind, rng):
    circ = kind(4)
    circ.h(0)
    circ.cx(0, 2)
    circ.swap(0, 3) if kind is qtn.Circuit else circ.cx(3, 0)
    circ.apply_gate_raw(haar(rng, 4), (3, 1))
    return circ.psi


def simple_update_state(rng):
    edges = [(0, 1), (1, 2), (2, 3)]
    ham = qtn.LocalHamGen({edge: np.diag([1.0, -1, -1, 1]) for edge in edges})
    su = qtn.SimpleUpdateGen(
        qtn.TN_from_edges_rand(edges, 2, 2, seed=0),
        ham,
        progbar=False,
        compute_energy_final=False,
    )
    su.evolve(1, 0.1)
    return su.get_state(absorb_gauges=False)


STATES = {
    "lazy gate": lambda rng: random_mps(rng, [2] * 4).gate(haar(rng, 4), (0, 2)),
    "merged sites": lambda rng: random_mps(rng, [2] * 4).gate(
        haar(rng, 4), (1, 2), contract=True
    ),
    "circuit": lambda rng: circuit_state(qtn.Circuit, rng),
    "permuted": lambda rng: circuit_state(qtn.CircuitPermMPS, rng),
    "gauges": simple_update_state,
    "cyclic": lambda rng: qtn.MPS_rand_state(4, 3, cyclic=True, seed=0),
    "subset": lambda rng: qtn.MatrixProductState(
        qtn.MPS_rand_state(4, 2, seed=0).arrays, sites=[1, 2, 4, 7], L=9
    ),
}


def vector(tn):
    return dense(tn, sorted(name for name in tn.ind_map if name.startswith("k")))


@pytest.mark.parametrize("name", STATES)
def test_the_line_in_the_error_converts_the_state(rng, name):
    psi = STATES[name](rng)
    psi.exponent += 1
    with unchanged(psi), pytest.raises(ValueError, match="Convert it first") as error:
        fd.disentangle_bond_(psi, 1)
    scope = {"fd": fd, "psi": psi}
    exec(str(error.value).partition("first: ")[2], scope)
    out, gate = fd.disentangle_bond_(scope["psi"], 1)
    assert type(out) is qtn.MatrixProductState and out.num_tensors == 4
    assert_close(state(out), apply_gate(vector(psi), gate, (1, 2)))


@pytest.mark.parametrize("name", list(STATES)[:5])
def test_a_state_whose_meaning_is_plain_is_taken(rng, name):
    psi = STATES[name](rng)
    with unchanged(psi):
        out, gate = fd.disentangle_bond(psi, 1)
        assert_close(state(fd.mps_to_mera(psi, None)), vector(psi))
    assert_close(state(out), apply_gate(vector(psi), gate, (1, 2)))


def test_an_operator_with_a_lazy_gate(rng):
    M = qtn.MPO_rand(3, 2, seed=0)
    M = M.gate_inds(haar(rng, 4), M.lower_inds[:2])
    out = fd.as_mps(M)
    assert type(out) is qtn.MatrixProductOperator and out.num_tensors == 3
    assert_close(dense(out), dense(M))


@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=2), st.booleans(), st.integers(0)
)
def test_amplitudes_are_padded_with_zeros(shape, real, seed):
    data = 1e-200 * gaussian(np.random.default_rng(seed), *shape, real=real)
    for tn in fd.as_mps(data), fd.mps_to_mera(data, None, method="fast"):
        found = state(tn).ravel()
        assert data.size <= len(found) <= max(2, 2 * data.size - 1)
        assert_close(found, np.pad(data.ravel(), (0, len(found) - data.size)))


def test_a_long_ring_opens_to_the_square_of_its_bond():
    ring = qtn.MPS_rand_state(30, 3, cyclic=True, seed=0)
    psi = fd.as_mps(ring)
    assert not psi.cyclic and psi.max_bond() == 9
    assert psi.H @ ring == pytest.approx(1)
    assert psi.H @ psi == pytest.approx(1)


@pytest.mark.parametrize("call", [fd.mps_to_circuit, fd.mps_to_mera])
def test_wrong_data(call):
    for data, match in ([], "empty"), ([0, 0], "zero"), ([1, np.nan], "NaN"):
        with pytest.raises(ValueError, match=match):
            call(np.array(data), 2)
    for data in "0101", None, qtn.PEPS.rand(2, 2, 2), qtn.MPO_identity(3):
        with pytest.raises(TypeError, match="psi must be"):
            call(data, 2)
    psi = qtn.MPS_rand_state(8, 4, cyclic=True)
    with refused(psi, "max_size"):
        call(psi, 2, max_size=100)


def test_a_deep_circuit_gets_no_more_bond_than_its_qubits_fill(rng):
    circ = qtn.Circuit(5)
    for i in [0, 2, 1, 3] * 4:
        circ.apply_gate_raw(haar(rng, 4), (i, i + 1))
    psi = fd.as_mps(circ.psi)
    assert list(psi.bond_sizes()) == [2, 4, 4, 2]
    assert_close(state(psi), vector(circ.psi))


@given(st.integers(1, 6), st.integers(0, 10), st.integers(0))
def test_any_lazy_gates_on_any_chain(length, count, seed):
    rng = np.random.default_rng(seed)
    psi = random_mps(rng, [2] * length, 2)
    if length > 2 and rng.integers(2):
        psi = qtn.MPS_rand_state(length, 2, cyclic=True, seed=0)
    for _ in range(count):
        where = rng.permutation(length)[: rng.integers(1, 4)].tolist()
        how = (
            rng.choice(["", "split-gate", "swap-split-gate"]) if len(where) == 2 else ""
        )
        psi.gate_(
            gaussian(rng, *[2 ** len(where)] * 2), where, contract=str(how) or False
        )
    out = fd.as_mps(psi)
    assert_close(state(out), vector(psi))
    assert all(size <= 2 ** (length // 2) for size in out.bond_sizes())


def test_hyper_indices_and_controlled_gates(rng):
    circ = qtn.Circuit(5)
    for i in range(5):
        circ.apply_gate_raw(haar(rng, 2), (i,))
    circ.apply_gate_raw(haar(rng, 2), (1,), controls=(0, 3, 4))
    circ.cz(0, 1)
    circ.rzz(0.4, 1, 2)
    for psi in circ.psi, circ.psi.diagonal_reduce(output_inds=circ.psi.site_inds):
        assert_close(state(fd.as_mps(psi)).ravel(), circ.to_dense().ravel())


def test_the_cost_of_a_deep_circuit_follows_its_bond_dimension():
    circ = qtn.circ_ansatz_1D_brickwork(6, 30, seed=0)
    psi = fd.as_mps(circ.psi, max_size=2**9)
    assert_close(state(psi).ravel(), circ.to_dense(optimize="greedy").ravel())


def test_lazy_gates_are_truncated_as_they_come():
    circ, info = qtn.circ_ansatz_1D_brickwork(12, 8, seed=0), {}
    psi = fd.as_mps(circ.psi, max_bond=8, info=info, max_size=2**10)
    error = infidelity(state(psi), circ.to_dense(optimize="greedy"))
    assert psi.max_bond() == 8 and 0.5 < error / info["discarded"] < 1.5


@pytest.mark.parametrize("bond", [4, None])
def test_a_mera_comes_back_at_its_true_bond_dimension(bond):
    psi = qtn.MPS_rand_state(32, 2, seed=0)
    out = fd.as_mps(fd.mps_to_mera(psi, bond, method="identity"), max_size=2**16)
    assert out.max_bond() == 2 and out.H @ psi == pytest.approx(1)
    mera = qtn.MERA.rand(8, max_bond=3, seed=0)
    assert_close(state(fd.as_mps(mera)), state(mera))


def test_the_advice_for_a_plain_network_works_and_a_slice_gets_none(rng):
    psi = random_mps(rng, [2] * 10, 2)
    with pytest.raises(TypeError, match="view_as") as error:
        fd.disentangle_mps(plain := qtn.TensorNetwork(psi.tensors), 1)
    scope = {"qtn": qtn, "psi": plain}
    exec(str(error.value).partition("first: ")[2], scope)
    assert_close(state(fd.as_mps(scope["psi"])), state(psi))
    for call in fd.as_mps, lambda part: fd.disentangle_mps(part, 1):
        with pytest.raises(ValueError, match="slice") as error:
            call(psi[3:9])
        assert "as_mps" not in str(error.value)
