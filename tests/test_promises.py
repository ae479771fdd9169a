"""Programs and pickles from earlier releases keep working. They wrote the files."""

import inspect
import json
import pickle
import pydoc
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import quimb_fastdis as fd
from benchmarks.reference import entropy, infidelity

from .helpers import apply_gate, assert_close, dense, state

RELEASED = Path(__file__).parent / "released"
# For each name of the last release: its arguments, their kinds, and which are optional.
SIGNATURES = json.loads((RELEASED / "signatures.json").read_text())


def stored(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_signatures(name):
    assert name in fd.__all__
    now = dict(inspect.signature(getattr(fd, name)).parameters)
    order = list(now)
    for position, (argument, kind, is_optional) in enumerate(SIGNATURES[name]):
        parameter = now.pop(argument)
        assert parameter.kind.name == kind
        assert kind == "KEYWORD_ONLY" or order[position] == argument
        assert not is_optional or parameter.default is not parameter.empty
    assert all(new.default is not new.empty for new in now.values())


def test_stored_methods_find_what_they_found():
    data = stored("methods")
    assert data["methods"][:3] == [fd.Fast(), fd.Fast(3, True), fd.Polished(4, 0.1)]
    for method, before in zip(data["methods"], data["unitaries"], strict=True):
        now = fd.find_disentangler(data["A"], (2, 2), method=method, seed=0)
        new, old = (entropy(U, data["A"], (2, 2)) for U in (now, before))
        assert new == pytest.approx(old, rel=1e-9 if type(method) is fd.Fast else 1e-2)


def test_methods_stored_with_and_without_a_cutoff():
    older = stored("methods")["methods"][-1]
    assert "cutoff" not in vars(older) and older.cutoff is None
    assert older == fd.Converged(init="polished")
    data, info = stored("cutoff"), {}
    assert data["methods"][0] == fd.Converged(cutoff=1e-8)
    for method, rank in zip(data["methods"], data["ranks"], strict=True):
        fd.find_disentangler(data["A"], (3, 3), method=method, seed=0, info=info)
        assert info["rank"] <= rank


def test_stored_results_open_whole():
    if tuple(map(int, version("quimb").split(".")[:2])) < (1, 16):
        pytest.skip("quimb 1.16 wrote its own classes into the file")
    data = stored("results")
    for tn, vector in data["networks"].values():
        assert_close(dense(tn).ravel(), vector)
    expected = state(data["psi"])
    for gate, sites in data["gates"]:
        expected = apply_gate(expected, gate, sites)
    assert_close(state(data["networks"]["mps"][0]), expected)
    assert data["info"]["entropies"].shape == (3, 3)
    circ, vector = data["circuit"]
    assert infidelity(np.asarray(circ.to_dense(optimize="greedy")), vector) < 1e-12
    assert fd.to_qiskit(circ).size() == circ.num_gates


@pytest.mark.parametrize("name", [name for name in fd.__all__ if name.endswith("_")])
def test_inplace_variants_have_help_of_their_own(name):
    variant = getattr(fd, name)
    text = pydoc.plain(pydoc.render_doc(variant))
    assert f"{name}(" in text and "Parameters" in text and "partial" not in text
    assert pickle.loads(pickle.dumps(variant)) is variant


def test_the_version_is_the_installed_one():
    assert fd.__version__ == version("quimb_fastdis")
