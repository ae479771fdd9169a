import pickle

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from scipy.linalg import expm

import quimb_fastdis as fd
from benchmarks.models import X, Z, ising_2d, ising_energy, plus_state
from benchmarks.reference import gaussian, infidelity
from quimb_fastdis.arrays.refine import descent
from quimb_fastdis.numerics.lbfgs import minimize

from ..helpers import (
    GPUS,
    assert_close,
    assert_isometric_in,
    convert,
    host,
    may_warn,
    refused,
    shuffled,
    state,
    unchanged,
    warns_of_loss,
)


def random_peps(rng, rows, columns, bond=2, real=False):
    def fill(shape):
        return gaussian(rng, *shape, real=real)

    return shuffled(qtn.PEPS.from_fill_fn(fill, rows, columns, bond), rng)


def assert_isotns(peps, column=0, max_bond=np.inf, max_center_bond=np.inf):
    """Arrows lead to row 0 and to the column, and only there may bonds be larger."""
    for x, y in peps.gen_site_coos():
        ahead = [(x - 1, y)] * (x > 0) + [(x, y + np.sign(column - y))] * (y != column)
        outputs = [peps.bond((x, y), site) for site in ahead]
        if outputs:
            assert_isometric_in(
                peps[x, y], [n for n in peps[x, y].inds if n not in outputs]
            )
        for site, name in zip(ahead, outputs):
            central = y == site[1] == column or x == site[0] == 0
            assert peps.ind_size(name) <= (max_center_bond if central else max_bond)


@pytest.mark.parametrize(
    ("shape", "backend", "real"),
    [
        *(
            (shape, "numpy", False)
            for shape in [(2, 3), (3, 2), (1, 4), (4, 1), (1, 1)]
        ),
        ((3, 3), "numpy", True),
        *(((2, 3), backend, False) for backend in ("torch", *GPUS)),
    ],
)
def test_without_truncation_the_state_is_kept(rng, shape, backend, real):
    peps = random_peps(rng, *shape, real=real)
    peps.exponent = 3.0
    with unchanged(peps):
        iso = fd.peps_to_isotns(convert(peps, backend), method="fast")
    last = shape[1] - 1
    steps = [(y, "right", y + 1) for y in range(last)] + [
        (y, "left", y - 1) for y in range(last, 0, -1)
    ]
    assert_isotns(iso)
    assert_close(state(iso), state(peps))
    for column, direction, target in steps:
        assert fd.moses_move_(iso, column, direction=direction, method="fast") is iso
        assert_isotns(iso, target)
        assert_close(state(iso), state(peps))
    assert (type(iso), host(iso).dtype) == (qtn.PEPS, peps.dtype)


@pytest.fixture(scope="module")
def isotns():
    return truncated_isotns(0)


def truncated_isotns(seed):
    rng = np.random.default_rng(seed)
    peps = qtn.PEPS.from_fill_fn(lambda s: 0.4 + gaussian(rng, *s) / 2, 4, 3, 2)
    with warns_of_loss():
        return fd.peps_to_isotns(peps, max_bond=3, max_center_bond=6, seed=0)


def test_truncation_keeps_the_form(isotns):
    assert_isotns(isotns, 0, 3, 6)
    assert_close(state(pickle.loads(pickle.dumps(isotns))), state(isotns))
    again = fd.peps_to_isotns(isotns, max_bond=3, max_center_bond=6)
    assert_close(state(again), state(isotns))


@pytest.mark.parametrize("sweeps", [0, 2])
@pytest.mark.parametrize(("bond", "center"), [(2, 3), (3, 6), (4, 10)])
@may_warn("The truncations discarded")
def test_the_reported_loss_tracks_the_infidelity(isotns, bond, center, sweeps):
    info, sizes = {}, {"max_bond": bond, "max_center_bond": center}
    out = fd.moses_move(isotns, 0, sweeps=sweeps, seed=0, info=info, **sizes)
    assert info["center"] == (0, 1)
    assert_isotns(out, 1, max(bond, 3), max(center, 6))
    assert 0.6 < info["discarded"] / infidelity(state(out), state(isotns)) < 1.5
    assert np.linalg.norm(state(out)) == pytest.approx(np.linalg.norm(state(isotns)))


@pytest.mark.parametrize(
    "options", [{}, {"method": "identity", "sweeps": 30}], ids=["gates", "sweeps"]
)
@may_warn("The truncations discarded")
def test_disentangling_and_sweeping_each_lower_the_error(options):
    sizes = {"max_bond": 2, "max_center_bond": 8, "seed": 0}
    ratios = []
    for seed in range(3):
        isotns = truncated_isotns(seed)
        plain = fd.moses_move(isotns, 0, method="identity", **sizes)
        better = fd.moses_move(isotns, 0, **sizes, **options)
        errors = [infidelity(state(x), state(isotns)) for x in (better, plain)]
        ratios.append(errors[0] / errors[1])
    assert max(ratios) < 0.97
    assert np.mean(ratios) < 0.9


def test_a_bad_gauge_does_little_harm(rng):
    peps = qtn.PEPS.from_fill_fn(lambda s: 1 + gaussian(rng, *s, real=True), 3, 3, 2)
    skewed = peps.copy()
    for a, b in peps.gen_bond_coos():
        skewed.insert_gauge(np.diag([1, 1e3]) @ gaussian(rng, 2, 2, real=True), a, b)
    plain, bad = (
        infidelity(
            state(fd.peps_to_isotns(tn, max_bond=2, max_center_bond=4, seed=0)),
            state(peps),
        )
        for tn in (peps, skewed)
    )
    assert bad < 2 * plain < 0.1


def dense_hamiltonian(ham, peps):
    sites = list(peps.gen_site_coos())
    return sum(
        np.asarray(qu.pkron(term, [2] * len(sites), [sites.index(s) for s in pair]))
        for pair, term in ham.terms.items()
    )


@pytest.mark.parametrize("shape", [(2, 3), (3, 2), (1, 4), (4, 1)])
def test_evolution_is_of_second_order(rng, shape):
    h = gaussian(rng, 4, 4) / 4
    ham = qtn.LocalHam2D(*shape, H2=h + h.conj().T, H1=X)
    peps = random_peps(rng, *shape, real=True)
    H, errors = dense_hamiltonian(ham, peps), []
    exact = expm(-0.3 * H) @ state(peps).ravel()
    for steps in 4, 8:
        info = {}
        out = fd.tebd2(peps, ham, 0.3 / steps, steps, method="identity", info=info)
        assert_isotns(out)
        vector = state(out).ravel()
        assert np.linalg.norm(vector) == pytest.approx(1)
        assert len(info["energies"]) == steps
        assert info["energies"][-1] == pytest.approx(np.vdot(vector, H @ vector).real)
        errors.append(infidelity(vector, exact) ** 0.5)
    assert 3.5 < errors[0] / errors[1] < 4.5


@pytest.mark.parametrize(
    ("shape", "backend"), [((3, 3), "numpy"), *(((2, 4), b) for b in ("torch", *GPUS))]
)
def test_the_ising_ground_state(shape, backend):
    peps, ham, info = convert(plus_state(*shape), backend), ising_2d(*shape), {}
    exact = np.linalg.eigvalsh(dense_hamiltonian(ham, peps))[0]
    out = fd.tebd2_(
        peps, ham, 0.05, 12, max_bond=2, max_center_bond=4, seed=0, info=info
    )
    assert out is peps
    assert_isotns(out, 0, 2, 4)
    energy = ising_energy(host(out))
    assert 0 < 1 - energy / exact < 1e-3
    assert info["energies"][-1] == pytest.approx(energy)
    assert info["energies"][0] > info["energies"][3] > energy


def test_energies_of_a_larger_lattice_leave_the_run_as_it_is():
    arguments, info = (plus_state(3, 6), ising_2d(3, 6), 0.05, 2), {}
    options = {"max_bond": 2, "max_center_bond": 4, "method": "polished", "seed": 0}
    out = fd.tebd2(*arguments, info=info, **options)
    assert_close(state(out), state(fd.tebd2(*arguments, **options)))
    assert info["energies"][-1] == pytest.approx(ising_energy(out), rel=2e-3)


def test_a_product_state_without_bonds():
    peps = plus_state(2, 3)
    peps.squeeze_()
    assert_close(state(fd.peps_to_isotns(peps)), state(peps))
    assert_isotns(fd.tebd2(peps, ising_2d(2, 3), 0.1, 1, max_bond=2))


def test_wrong_moves(rng, isotns):
    for arguments, match in [
        ({"column": 1}, "not the orthogonality centre.*Column 0 is"),
        ({"column": 3}, "out of range"),
        ({"column": 0, "direction": "left"}, "no column to the left"),
        ({"column": 0, "direction": "up"}, "direction"),
        ({"column": 0, "max_bond": 0}, "max_bond"),
        ({"column": 0, "max_center_bond": 0}, "max_center_bond"),
        ({"column": 0, "max_size": 10}, "max_size"),
    ]:
        with refused(isotns, match):
            fd.moses_move_(isotns, **arguments)
    peps = random_peps(rng, 3, 3)
    with refused(peps, "peps_to_isotns first"):
        fd.moses_move_(peps, 0)


@pytest.mark.parametrize(
    "call",
    [
        fd.peps_to_isotns_,
        lambda peps: fd.moses_move_(peps, 0),
        lambda peps: fd.tebd2_(peps, ising_2d(3, 3), 0.1, 1),
    ],
)
def test_wrong_states(rng, call):
    broken, zero = random_peps(rng, 3, 3), random_peps(rng, 3, 3)
    broken[1, 1].data.flat[0] = np.inf
    zero[2, 1].data[:] = 0
    cyclic = qtn.PEPS.rand(3, 3, 2, cyclic=True)
    for peps, match in (cyclic, "periodic"), (broken, "infinity"), (zero, "zero"):
        with refused(peps, match):
            call(peps)


def test_wrong_evolutions():
    peps, ZZ = plus_state(3, 3), np.kron(Z, Z)
    for ham, tau, match in [
        (ising_2d(3, 4), 0.1, "lattice"),
        (qtn.LocalHam2D(3, 3, ZZ, cyclic=True), 0.1, "periodic"),
        (qtn.LocalHam2D(3, 3, np.eye(9)), 0.1, "sizes"),
        (qtn.LocalHam2D(3, 3, np.tri(4)), 0.1, "Hermitian"),
        (ising_2d(3, 3), -0.1, "tau"),
    ]:
        with refused(peps, match):
            fd.tebd2_(peps, ham, tau, 1)


def test_warm_starts_save_iterations_and_reach_the_ground_state(monkeypatch):
    counts, sizes = [], {"max_bond": 4, "max_center_bond": 8, "seed": 0}

    def counted(*args):
        result = minimize(*args)
        counts[-1] += len(result[1].costs)
        return result

    monkeypatch.setattr(descent, "minimize", counted)
    for resumes in False, True:
        counts.append(0)
        monkeypatch.setattr(fd.Converged, "can_resume", resumes)
        peps = fd.tebd2(plus_state(4, 4), ising_2d(4, 4), 0.05, 14, **sizes)
    assert_isotns(peps, 0, 4, 8)
    assert 0 < 1 - ising_energy(peps) / -57.8243697764 < 1e-4
    assert counts[1] < 0.85 * counts[0]


def test_an_underflow_names_tau():
    up = qtn.PEPS.product_state([[np.array([1.0, 0])] * 2] * 2)
    with refused(up, "underflowed.*smaller tau"):
        fd.tebd2_(up, qtn.LocalHam2D(2, 2, np.kron(Z, Z)), 1e4, 1)


def test_the_last_energy_is_that_of_the_state():
    info, sizes = {}, {"max_bond": 2, "max_center_bond": 4, "seed": 0}
    out = fd.tebd2(plus_state(4, 5), ising_2d(4, 5), 0.05, 8, info=info, **sizes)
    assert info["energies"][-1] == pytest.approx(ising_energy(out), rel=5e-5)
