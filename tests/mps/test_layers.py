import pickle

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st

import quimb_fastdis as fd
from benchmarks.models import purification
from benchmarks.reference import entropy, gaussian, haar, infidelity

from ..helpers import (
    METHODS,
    apply_gate,
    assert_clifford,
    assert_close,
    assert_isometric_in,
    cut_entropy,
    dense,
    random_mps,
    refused,
    replay,
    state,
    unchanged,
)

chains = st.lists(st.integers(1, 3), min_size=2, max_size=6)


@given(
    chains, st.integers(1, 4), st.booleans(), st.sampled_from(METHODS), st.integers(0)
)
def test_a_bond_gives_the_gate_times_the_state(sizes, bond, real, method, seed):
    rng = np.random.default_rng(seed)
    psi, i = random_mps(rng, sizes, bond, real), rng.integers(len(sizes) - 1)
    psi.site_ind_id, psi.site_tag_id, psi.exponent = "spin{}", "S{}", -2.0
    with unchanged(psi):
        out, gate = fd.disentangle_bond(psi, i, method=method, seed=rng)
    assert gate.shape == (*sizes[i : i + 2], *sizes[i : i + 2])
    assert (type(out), out.dtype) == (type(psi), psi.dtype)
    assert [(t.inds, t.tags) for t in out] == [(t.inds, t.tags) for t in psi]
    assert_close(state(out), apply_gate(state(psi), gate, (i, i + 1)))
    if method != "fast":
        assert cut_entropy(state(out), i + 1) <= cut_entropy(state(psi), i + 1) + 1e-12


@pytest.mark.parametrize("i", [0, 2, 4])
def test_a_bond_reaches_the_minimum_of_the_dense_problem(rng, i):
    psi = random_mps(rng, [2] * 6)
    out, gate = fd.disentangle_bond(psi, i, method="converged", seed=0)
    A = state(psi).reshape(2**i, 4, -1).swapaxes(0, 1)
    U = fd.find_disentangler(A, (2, 2), method=fd.Converged(init=gate.reshape(4, 4)))
    assert cut_entropy(state(out), i + 1) == pytest.approx(
        entropy(U, A, (2, 2)), abs=1e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_planted_layer_is_undone(rng, method):
    pairs = [gaussian(rng, 2, 2) for _ in range(3)]
    vector = np.einsum("ab,cd,ef->abcdef", *pairs)
    for i in 1, 3:
        vector = apply_gate(vector, haar(rng, 4).reshape([2] * 4), (i, i + 1))
    psi = qtn.MatrixProductState.from_dense(vector.ravel())
    for i in 1, 3:
        assert fd.disentangle_bond_(psi, i, method=method, seed=0)[0] is psi
        assert psi.bond_size(i, i + 1) == 1 or cut_entropy(state(psi), i + 1) < 1e-12


def test_a_sweep_that_passes_the_centre_along(rng):
    psi, info = random_mps(rng, [2] * 7), {}
    plain = psi.copy()
    for i in 0, 1, 2, 5, 3:
        fd.disentangle_bond_(psi, i, seed=0, info=info)
        fd.disentangle_bond_(plain, i, seed=0)
        assert info["cur_orthog"] == (i + 1, i + 1)
        assert_isometric_in(psi[i], [n for n in psi[i].inds if n != psi.bond(i, i + 1)])
        assert cut_entropy(state(psi), i + 1) == pytest.approx(
            cut_entropy(state(plain), i + 1)
        )


def test_stale_claims_of_a_gauge_are_not_trusted(rng):
    psi = random_mps(rng, [2] * 6)
    expected = cut_entropy(state(fd.disentangle_bond(psi, 2, seed=0)[0]), 3)
    for i in 0, 1:
        psi[i].modify(left_inds=[n for n in psi[i].inds if n != psi.bond(i, i + 1)])
    out, _ = fd.disentangle_bond(psi, 2, seed=0, info={"cur_orthog": (2, 2)})
    assert cut_entropy(state(out), 3) == pytest.approx(expected)
    assert all(t.left_inds is None for t in out)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_norm_beyond_one_float_is_shared_among_the_sites(rng, scale):
    psi, info = random_mps(rng, [2] * 4), {}
    vector = state(psi)
    psi.apply_to_arrays(lambda x: x * scale)
    out, gates = fd.disentangle_mps(psi, 2, info=info)
    assert out.exponent == 0 and info["cur_orthog"] == (0, 3)
    out.apply_to_arrays(lambda x: x / scale)
    assert_close(state(out), replay(vector, gates))


@given(chains, st.integers(0, 4), st.booleans(), st.integers(0))
def test_the_gates_give_the_state_and_their_adjoints_undo_it(sizes, layers, real, seed):
    psi, info = random_mps(np.random.default_rng(seed), sizes, real=real), {}
    with unchanged(psi):
        out, gates = fd.disentangle_mps(psi, layers, seed=seed, info=info)
    order = [(i, i + 1) for t in range(layers) for i in range(t % 2, psi.L - 1, 2)]
    assert [sites for _, sites in gates] == order
    assert_close(state(out), replay(state(psi), gates))
    adjoints = [(g.conj().transpose(2, 3, 0, 1), sites) for g, sites in gates[::-1]]
    assert_close(replay(state(out), adjoints), state(psi))
    assert info["entropies"].shape == (layers + 1, psi.L - 1)
    for row, tn in (0, psi), (-1, out):
        expected = [cut_entropy(state(tn), i) for i in range(1, psi.L)]
        assert info["entropies"][row] == pytest.approx(expected, abs=1e-10)
    assert (np.diff(info["entropies"], axis=0) < 1e-10).all()


@pytest.mark.parametrize("limit", [{"max_bond": 6}, {"cutoff": 1e-3}])
def test_truncation_is_reported(rng, limit):
    psi, info = random_mps(rng, [2] * 9, 6), {}
    out, gates = fd.disentangle_mps(
        psi, 4, method="polished", seed=0, info=info, **limit
    )
    assert out.max_bond() <= limit.get("max_bond", 15)
    assert out.norm() == pytest.approx(psi.norm())
    error = infidelity(state(out), replay(state(psi), gates))
    assert info["discarded"] > 1e-4
    assert 0.5 < error / info["discarded"] < 1.5


def test_max_bond_cuts_only_the_bonds_that_get_a_gate(rng):
    psi = random_mps(rng, [2] * 8, 4)
    out, gates = fd.disentangle_mps(psi, 1, max_bond=2, seed=0)
    assert [sites for _, sites in gates] == [(0, 1), (2, 3), (4, 5), (6, 7)]
    assert out.bond_sizes() == [2, 4, 2, 4, 2, 4, 2]


def test_product_states_stay_products():
    bondless = qtn.MPS_computational_state("01+10")
    bondless.squeeze_()
    for psi in qtn.MPS_neel_state(5), bondless:
        out, gates = fd.disentangle_mps(psi, 3, seed=0)
        assert out.max_bond() == 1
        assert_close(state(out), replay(state(psi), gates))


def test_one_site_and_a_zero_state(rng):
    psi = qtn.MPS_product_state([np.array([1.0, 2])])
    out, gates = fd.disentangle_mps(psi, 2, info={})
    assert not gates
    assert_close(state(out), state(psi))
    psi = random_mps(rng, [2] * 4)
    psi[1].modify(data=0 * psi[1].data)
    assert not state(fd.disentangle_mps(psi, 2, info={})[0]).any()


def test_it_stops_at_the_tolerance(rng, capsys):
    psi, info = random_mps(rng, [2] * 5), {}
    fd.disentangle_mps(psi, 500, tol=1e-2, seed=0, info=info, progbar=True)
    largest = info["entropies"].max(1)
    assert info["stop_reason"] == "tol"
    assert largest[-1] <= 1e-2 < largest[-2]
    assert "layer" in capsys.readouterr().err


def after(calls, exception):
    """A method that works for some calls, and then raises."""
    turns = iter(range(calls))

    def method(A, dims, rng):
        if next(turns, None) is None:
            raise exception
        return fd.find_disentangler(A, dims, seed=rng)

    return method


@pytest.mark.parametrize("calls", [0, 2, 4])
def test_an_interrupt_leaves_the_state_reached(rng, calls):
    psi, info = random_mps(rng, [2] * 7), {}
    vector = state(psi)
    with pytest.raises(KeyboardInterrupt):
        fd.disentangle_mps_(psi, 9, method=after(calls, KeyboardInterrupt), info=info)
    psi.check()
    assert (len(info["gates"]), info["stop_reason"]) == (calls, "interrupted")
    assert_close(state(psi), replay(vector, info["gates"]))


def test_an_error_halfway_changes_nothing(rng):
    psi = random_mps(rng, [2] * 7)
    with refused(psi, "halfway"):
        fd.disentangle_mps_(psi, 9, method=after(4, ValueError("halfway")))


@pytest.mark.parametrize("thermal", [False, True])
def test_a_purification_keeps_its_density_matrix(rng, thermal):
    M = purification(6, 2)
    if not thermal:  # complex, and with no symmetry between its two sets of legs
        for i in 1, 3, 2:
            legs = M.lower_ind(i), M.lower_ind(i + 1)
            M.gate_inds_(haar(rng, 4), legs, contract="split", absorb="both")
    legs = [*M.upper_inds, *M.lower_inds]
    left = [*M.upper_inds[:3], *M.lower_inds[:3]]
    before = dense(M, legs).reshape(64, 64)
    for out in (
        fd.disentangle_bond(M, 2, seed=0)[0],
        fd.disentangle_mps(M, 4, seed=0)[0],
    ):
        assert type(out) is qtn.MatrixProductOperator
        now = dense(out, legs).reshape(64, 64)
        assert_close(now @ now.conj().T, before @ before.conj().T)
        assert (
            fd.entanglement_entropy(out, left) < fd.entanglement_entropy(M, left) - 0.01
        )


def test_results_survive_pickling(rng):
    info = {}
    out, gates = fd.disentangle_mps(random_mps(rng, [2] * 4), 2, info=info)
    twin, twin_gates, twin_info = pickle.loads(pickle.dumps((out, gates, info)))
    assert_close(replay(state(twin), twin_gates), replay(state(out), gates))
    assert twin_info.keys() == info.keys()


@pytest.mark.parametrize(
    "call",
    [fd.disentangle_bond_, fd.disentangle_mps_, fd.mps_to_circuit, fd.mps_to_mera],
)
def test_wrong_states(rng, call):
    broken = random_mps(rng, [2] * 4)
    broken[3].data[0, 0] = np.nan
    with refused(broken, "NaN"):
        call(broken, 1)
    with pytest.raises(TypeError, match="MatrixProductState"):
        call(qtn.rand_tensor((2, 2), "ab"), 1)


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"i": 3}, ValueError, "i=3 is out of range"),
        ({"i": -1}, ValueError, "out of range"),
        ({"i": 1.0}, TypeError, "integer"),
        ({"i": 1, "max_size": 10}, ValueError, "max_size"),
        ({"layers": -1}, ValueError, "layers"),
        ({"layers": 1, "max_bond": 0}, ValueError, "max_bond"),
        ({"layers": 1, "cutoff": -1}, ValueError, "cutoff"),
        ({"layers": 1, "tol": "small"}, TypeError, "tol"),
    ],
)
def test_wrong_arguments(rng, arguments, error, match):
    psi = random_mps(rng, [2] * 4)
    call = fd.disentangle_bond_ if "i" in arguments else fd.disentangle_mps_
    with refused(psi, match, error):
        call(psi, **arguments)


@pytest.mark.parametrize(
    ("layout", "order"),
    [("staircase", [0, 1, 4, 3, 2] * 2), ("sweep", [0, 1, 2, 3, 4, 4, 3, 2, 1, 0])],
)
def test_layouts(rng, layout, order):
    psi, info = random_mps(rng, [2, 3, 2, 2, 3, 2]), {}
    out, gates = fd.disentangle_mps(psi, 2, layout=layout, seed=0, info=info)
    assert [i for _, (i, _) in gates] == order
    assert_close(state(out), replay(state(psi), gates))
    assert (np.diff(info["entropies"], axis=0) < 1e-10).all()


def test_bonds_that_run_away_warn_once(recwarn):
    psi = qtn.MPS_rand_state(16, 4, seed=0)
    fd.disentangle_mps(psi, 2, method="fast")
    fd.disentangle_mps(psi, 6, method="fast", max_bond=64)
    assert not recwarn
    fd.disentangle_mps(psi, 6, method="fast")
    assert ["max_bond or cutoff" in str(w.message) for w in recwarn] == [True]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", ["sweep", "brickwork"])
def test_a_clifford_circuit_on_a_few_magic_qubits_is_undone(seed, layout):
    rng, info = np.random.default_rng(seed), {}
    qubits = [
        np.array([1, np.exp(0.25j * np.pi) * (i in (1, 4, 8))]) for i in range(10)
    ]
    circ = qtn.CircuitMPS(psi0=qtn.MPS_product_state(qubits))
    for layer in range(12):
        for i in range(10):
            for name in rng.choice(["H", "S"], 3):
                circ.apply_gate(str(name), i)
        for i in range(layer % 2, 9, 2):
            circ.cx(i, i + 1)
    psi = circ.psi
    out, gates = fd.disentangle_mps(
        psi, 200, layout=layout, method="clifford", cutoff=1e-20, info=info
    )
    assert psi.max_bond() >= 8 and out.max_bond() <= 2
    assert info["stop_reason"] == "converged"
    assert_close(state(out), replay(state(psi), gates))
    for gate, _ in gates:
        assert_clifford(gate)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("bond", [32, 140])
def test_a_layer_undoes_a_planted_gate_at_a_large_bond_dimension(rng, bond, real):
    # Sites 2 and 3 are each entangled with their own side only.
    eye, weights = np.eye(bond), np.geomspace(1, 0.1, bond // 2)
    halves = eye.reshape(bond, 2, -1) * weights, eye.reshape(-1, 2, bond)
    ends = haar(rng, bond, real)[None], haar(rng, bond, real)[..., None]
    psi = fd.as_mps([ends[0], eye[:, None], *halves, ends[1]], shape="lpr")
    planted = cut_entropy(state(psi), 3)
    psi.gate_split_(haar(rng, 4, real), (2, 3))
    out, gates = fd.disentangle_mps(psi, 1, seed=0)
    assert out.bond_size(1, 2) == out.bond_size(3, 4) == bond
    assert_close(state(out), replay(state(psi), gates))
    assert (
        cut_entropy(state(out), 3) < planted + 1e-6 < cut_entropy(state(psi), 3) - 0.1
    )


def test_a_large_bond_at_its_best_gets_the_identity():
    psi = qtn.MPS_rand_state(16, 72, dtype="complex128", seed=0)
    best, _ = fd.disentangle_bond(psi, 7, method="converged", seed=0)
    _, gate = fd.disentangle_bond(best, 7, seed=0)
    assert np.array_equal(gate.reshape(4, 4), np.eye(4))


def test_an_interrupt_without_info_changes_nothing(rng):
    psi = random_mps(rng, [2] * 6)
    with refused(psi, None, KeyboardInterrupt):
        fd.disentangle_mps_(psi, 9, method=after(3, KeyboardInterrupt))
