"""Whatever is in ``info`` after a call is true of that call's result."""

from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_fastdis as fd
from benchmarks.models import Z, ising_2d, legs_of, plus_state
from benchmarks.reference import infidelity

from .helpers import apply_gate, assert_close, random_mps, spectrum, state

PSI = qtn.MPS_rand_state(4, 2, seed=0)
PEPS = plus_state(2, 2)
CALLS = {
    "find": partial(fd.find_disentangler, np.ones((4, 2, 2)), (2, 2)),
    "labels": partial(fd.fast_disentangle, PSI, *legs_of(PSI, 1, 2)),
    "bond": partial(fd.disentangle_bond, PSI, 1),
    "layers": partial(fd.disentangle_mps, PSI, 1),
    "compress": partial(fd.compress_mps, PSI, 1, 1, max_iterations=1),
    "operator": partial(fd.transform_operator, qtn.MPO_ham_heis(3), []),
    "shrink": partial(fd.shrink_mps, PSI),
    "apply": partial(fd.apply_gates, PSI, []),
    "unswap": partial(fd.unswap_mpo, qtn.MPO_ham_heis(3)),
    "as_mps": partial(fd.as_mps, PSI),
    "circuit": partial(fd.mps_to_circuit, PSI, 1, layout="staircase"),
    "mera": partial(fd.mps_to_mera, PSI, 2),
    "ground": partial(fd.mera_ground_state, qtn.ham_1d_heis(2), 2, max_iterations=1),
    "sample": partial(fd.sample_peps, PEPS, 1),
    "measure": partial(fd.measure_peps, PEPS, {(0, 0): Z}),
    "tebd2": partial(fd.tebd2, PEPS, ising_2d(2, 2), 0.1, 1),
    "isotns": partial(fd.peps_to_isotns, PEPS),
    "move": partial(fd.moses_move, PEPS, 0),
    "tripartite": partial(
        fd.split_tripartite, qtn.rand_tensor((4, 2, 2), "nab"), *"nab"
    ),
}


RUN = {"cost_history", "iterations", "stop_reason", "rank"}
CENTER = {"cur_orthog", "center"}
KEYS = RUN | CENTER | {"charges", "symmetry", "dims", "discarded", "energy", "energies"}
KEYS |= {"entropies", "fidelity", "gates", "out_inds", "unitary", "order", "mine"}

# What another call of the function could write, or what this call makes false.
REMOVED = {
    "find": RUN,
    "labels": RUN | CENTER | {"discarded"},
    "bond": {"center", "rank"},
    "layers": {"center"},
    "compress": {"center"},
    "shrink": {"center", "order"},
    "apply": {"center"},
    "unswap": {"center"},
    "operator": CENTER,
    "as_mps": CENTER | {"charges", "symmetry"},
    "no fit": RUN - {"rank"},
    "tripartite": {"rank"},
    "fast split": RUN,
    "fast bond": RUN | {"center"},
}
CALLS["no fit"] = partial(CALLS["circuit"], optimize=False)
CALLS["fast split"] = partial(CALLS["tripartite"], method="fast")
CALLS["fast bond"] = partial(CALLS["bond"], method="fast")


@pytest.mark.parametrize("name", CALLS)
def test_a_call_removes_only_its_own_keys(name):
    fresh, reused = {}, dict.fromkeys(KEYS, "stale")
    CALLS[name](info=fresh)
    CALLS[name](info=reused)
    assert fresh and not any(value is None for value in fresh.values())
    kept = {key for key, x in reused.items() if isinstance(x, str) and x == "stale"}
    assert kept == KEYS - fresh.keys() - REMOVED.get(name, set())
    assert reused.keys() == kept | fresh.keys()


def z_on(psi, site):
    weights = abs(np.moveaxis(state(psi), site, 0).reshape(2, -1)) ** 2
    return (weights[0].sum() - weights[1].sum()) / weights.sum()


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("max_bond", [None, 2])
@pytest.mark.parametrize("center", [0, 4, 5, 7])
def test_quimb_can_trust_the_centre_after_a_split(rng, center, max_bond, inplace):
    psi, info = random_mps(rng, [2] * 8), {}
    psi.canonicalize_(center, info=info)
    options = {"contract": "split", "max_bond": max_bond, "inplace": inplace}
    out = fd.fast_disentangle(psi, *legs_of(psi, 4, 5), info=info, **options)
    assert info["cur_orthog"] == (min(center, 4), max(center, 5))
    expected = z_on(out, 4)
    assert out.local_expectation_canonical(Z, 4, info=info) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("contract", "claim"), [(False, 4), (True, 4), ("split", (5, 5)), ("split", "calc")]
)
def test_a_centre_that_is_not_known_is_removed(rng, contract, claim):
    psi, info = random_mps(rng, [2] * 8), {"cur_orthog": claim}
    psi.canonicalize_(0 if contract == "split" else 4)
    fd.fast_disentangle_(psi, *legs_of(psi, 4, 5), contract=contract, info=info)
    assert "cur_orthog" not in info


@pytest.mark.parametrize("factor", [1e100, 1e-100])
def test_a_sweep_stays_local_if_no_array_can_hold_the_norm(rng, factor):
    psi, info = random_mps(rng, [2] * 8), {}
    small = psi.copy()
    psi.apply_to_arrays(lambda x: x * factor)
    for n, i in enumerate([*range(7), *range(5, -1, -1)]):
        before = [t.data for t in psi]
        _, gate = fd.disentangle_bond_(psi, i, seed=0, info=info)
        assert n == 0 or sum(t.data is not x for t, x in zip(psi, before)) <= 3
        assert info["cur_orthog"] == (0, 7) and info["center"] == i + 1
        expected = {}
        fd.disentangle_bond(small, i, seed=0, info=expected)
        assert info["cost_history"][-1] == pytest.approx(expected["cost_history"][-1])
        small.gate_split_(gate, (i, i + 1), cutoff=0.0)
    psi.apply_to_arrays(lambda x: x / factor)
    assert_close(state(psi), state(small))


@pytest.mark.parametrize("spoiled", [3, 6])
def test_a_claimed_centre_is_checked_on_both_sides(rng, spoiled):
    psi = random_mps(rng, [2] * 8)
    psi.canonicalize_(4)
    psi.gate_(np.diag([1, 0.1]), spoiled, contract=True)
    info = {"cur_orthog": (4, 4)}
    fd.fast_disentangle(psi, *legs_of(psi, 4, 5), contract="split", seed=0, info=info)
    assert "cur_orthog" not in info
    info = {"cur_orthog": (4, 4)}
    out, _ = fd.disentangle_bond(psi, 4, seed=0, info=info)
    assert out.local_expectation_canonical(Z, 4, info=info) == pytest.approx(
        z_on(out, 4)
    )


@pytest.mark.parametrize("sites", [(0,), (9,), (1, 8)])
def test_a_stale_centre_is_never_trusted(rng, sites):
    psi, info = random_mps(rng, [2] * 10, 8), {}
    fd.disentangle_bond_(psi, (4, 5), seed=0, info=info)
    for site in sites:
        psi.gate_(np.diag([1.0, 0]), site, contract=True)
    stale = dict(info)
    out, gate = fd.disentangle_bond(psi, 4, max_bond=3, seed=0, info=info)
    loss = infidelity(state(out), apply_gate(state(psi), gate, (4, 5)))
    assert loss == pytest.approx(info["discarded"])
    assert loss <= spectrum(state(psi), range(5))[3:].sum() + 1e-12
    fd.fast_disentangle(psi, *legs_of(psi, 4, 5), contract="split", info=stale)
    assert "cur_orthog" not in stale


@pytest.mark.parametrize("bond", [(2, 1), (0, 2), (1,), (1, 2, 3)])
def test_a_bond_is_two_neighbours_in_order(bond):
    with pytest.raises(ValueError, match=r"\(i, i \+ 1\)"):
        fd.disentangle_bond(PSI, bond)
