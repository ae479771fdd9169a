"""Stop reasons, progress bars and warnings tell the truth, at the caller's line."""

import re
from functools import partial

import numpy as np
import pytest
import quimb.tensor as qtn
import torch

import quimb_fastdis as fd
from benchmarks.models import ground_state, legs_of
from quimb_fastdis.mps.fit import optimize
from quimb_fastdis.network import propagation

from .helpers import assert_clifford, convert, dense

FITS = {
    "compress": partial(fd.compress_mps, max_bond=4, layers=4),
    "clifford": partial(fd.compress_mps, max_bond=3, layers=2, method="clifford"),
    "brickwork": partial(fd.mps_to_circuit, layers=3, layout="brickwork"),
    "staircase": partial(fd.mps_to_circuit, layers=2, layout="staircase"),
}


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_the_stop_reason_of_every_fit(monkeypatch, name, in_blocks):
    if in_blocks:
        monkeypatch.setattr(optimize, "_FIT_WORK", 0)
    fit = partial(FITS[name], ground_state("Heisenberg", 12), seed=0)
    info = {}
    for iterations in 0, 1, 2 if name == "clifford" else 17:
        fit(max_iterations=iterations, tol=0, info=info)
        assert info["stop_reason"] == "max_iterations"
        assert info["iterations"] == iterations == len(info["cost_history"]) - 1
        assert (np.diff(info["cost_history"]) <= 0).all()
    fit(max_iterations=2000, tol=0.03, info=info)
    assert info["stop_reason"] == "converged"
    assert 0 < info["iterations"] < 2000
    assert np.exp(-info["cost_history"][-1]) == pytest.approx(
        info["fidelity"], abs=1e-4
    )


def test_an_exact_fit_has_converged():
    info = {}
    fd.compress_mps(qtn.MPS_ghz_state(4), 2, 2, info=info)
    assert (info["iterations"], info["stop_reason"]) == (0, "converged")


def test_progress_bars_end_at_their_total(capsys):
    options = {"max_iterations": 24, "tol": 0, "seed": 0, "progbar": True}
    fd.compress_mps(ground_state("Heisenberg", 12), 4, 4, **options)
    assert re.search(r"24/24 [^\r]*$", capsys.readouterr().err)
    fd.mera_ground_state(qtn.ham_1d_heis(8, cyclic=True), 4, **options)
    assert re.search(r"24/24 [^\r]*$", capsys.readouterr().err)


def test_a_mera_keeps_its_clifford_gates():
    mera = fd.mps_to_mera(ground_state("Ising", 12), 2, method="clifford")
    gates = [dense(t, t.inds) for t in mera.select("_UNI")]
    assert any(abs(gate.reshape(4, 4) - np.eye(4)).max() > 0.1 for gate in gates)
    for gate in gates:
        assert_clifford(gate)


def low_rank_with_gradient():
    psi = convert(qtn.MPS_computational_state("0" * 4), "torch")
    psi.apply_to_arrays(lambda x: torch.cat([x] * 20, -1).requires_grad_())
    return psi


def projector():
    H = qtn.MPO_ham_heis(40)
    return H + 3 * qtn.MPO_product_operator([np.diag([1.0, 0])] * 40)


PSI = qtn.MPS_rand_state(16, 4, seed=0)
PEPS = qtn.PEPS.rand(3, 3, 2, seed=0)
WARNED = {
    "can grow": lambda: fd.disentangle_mps_(PSI.copy(), 6, method="fast"),
    "ran out": lambda: fd.mps_to_circuit(PSI, 1, fidelity=0.99, optimize=False),
    "hides": lambda: fd.as_mps(projector(), max_bond=3),
    "discarded": lambda: fd.peps_to_isotns_(PEPS.copy(), max_bond=1),
    "low rank": lambda: fd.mps_to_mera(
        low_rank_with_gradient(), None, method="identity"
    ),
    "propagation": lambda: fd.fast_disentangle(
        PEPS, *legs_of(PEPS, (1, 0), (1, 1)), environment=True
    ),
}


@pytest.mark.parametrize("text", WARNED)
def test_a_warning_points_at_the_caller(monkeypatch, text):
    monkeypatch.setattr(propagation, "_MAX_SWEEPS", 2)
    with pytest.warns(UserWarning, match=text) as caught:
        WARNED[text]()
    where = __file__, WARNED[text].__code__.co_firstlineno
    assert {(w.filename, w.lineno) for w in caught} == {where}
