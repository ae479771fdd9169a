"""The examples, the manual's code blocks and the paper's reproduction all run."""

import re
import runpy
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import jax  # noqa: F401, since its import draws from np.random
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import scipy.stats  # noqa: F401, since its import draws from a new generator
import tenpy  # noqa: F401, since its import draws from a new generator

import quimb_fastdis as fd
from benchmarks.sifting_cases import heisenberg, heisenberg_matrix, regular

from .randomness import only_seeded_draws

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]

# For each example: the files that it writes, and what holds of the numbers it prints.
EXAMPLES = {
    "random_mps": ([], lambda x: x[1] < min(x[2], 0.9 * x[0])),
    "scrambled_mps": (["scrambled_mps.png"], lambda x: max(x[1:]) < 0.8 * x[0]),
    "mera_layer": (["mera_layer.png"], lambda x: 0 < x[1] < 1e-3 < 1e-2 < x[0]),
    "tnr_ising": (
        ["tnr_ising.png"],
        lambda x: (
            x[3] < 6e-6 < x[0] and abs(x[4] - 1 / 8) < 0.005 and abs(x[5] - 1) < 0.02
        ),
    ),
    "isotns_split": (["isotns_split.png"], lambda x: max(x[1:]) < 0.85 * x[0]),
    "moses_by_tolerance": (
        ["moses_by_tolerance.png"],
        lambda x: x[4] < 0.85 * min(x[:4]) and x[3] < 0.75 * x[0],
    ),
    "tenpy_purification": (
        ["tenpy_purification.png"],
        lambda x: x[3] < 0.8 * x[0] < 1e-3,
    ),
    "conserving_gates": (
        ["conserving_gates.png"],
        lambda x: x[2] < 1.1 * x[0] and x[3] < 1e-5 < 1 < x[1],
    ),
    "truncation_error": ([], lambda x: 0 < x[1] < x[0] / 50),
    "mps_layers": (["mps_layers.png"], lambda x: x[1] < x[0] / 20),
    "ground_state_circuit": (["ground_state.qasm"], lambda x: x[0] < 0.99 < x[1]),
    "picture_circuit": (["picture_circuit.png"], lambda x: 0.9 <= x[0] < 0.98 <= x[1]),
    "clifford_dmrg": (["clifford_dmrg.png"], lambda x: x[-1] < x[0] - 0.1),
    "clifford_frame": (["clifford_frame.png"], lambda x: x == [1.0]),
    "thermal_purification": ([], lambda x: x[0] == 0 < x[2] < x[1] / 2),
    "peps_samples": (["peps_samples.png"], lambda x: abs(x[0] - x[2]) < 4 * x[1] < 0.1),
    "mera_from_dmrg": (
        ["mera.png"],
        lambda x: 4 * x[1] < x[0] and abs(x[2] - x[3]) < 0.05,
    ),
    "quimb_mera": (
        ["mera_correlations.png"],
        lambda x: 0 < x[0] < 1e-5 and x[1] < 0.03,
    ),
    "ising_isotns": (["ising_isotns.png"], lambda x: 0 < x[4] == min(x) < x[0] / 4),
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem
)
def test_example(path, capsys):
    files, holds = EXAMPLES[path.stem]
    with only_seeded_draws():
        if path.stem == "tenpy_purification":  # its full size takes too long
            runpy.run_path(str(path))["main"](length=8, bond=12, points=5)
        elif path.stem == "clifford_dmrg":
            runpy.run_path(str(path))["main"](sites=12, bond=4, plain_bonds=[8])
        else:
            runpy.run_path(str(path), run_name="__main__")
    numbers = re.findall(r"-?\d+\.\d+(?:e-\d+)?", capsys.readouterr().out)
    assert holds([float(x) for x in numbers]), numbers
    assert [p.name for p in Path().iterdir()] == files


@pytest.mark.parametrize(("beta", "conserve"), [(0, "Sz"), (1, "parity"), (1, None)])
def test_the_tenpy_adapter_is_exact_without_a_truncation(beta, conserve):
    example = runpy.run_path(str(ROOT / "examples/tenpy_purification.py"))
    found = example["simulate"](4, 16, 3, "polished", beta, conserve)
    assert found == pytest.approx(example["exact"](4, 3, beta), abs=1e-3)


def test_dmrg_in_the_frame_of_the_gates_finds_the_exact_energy():
    example = runpy.run_path(str(ROOT / "examples/clifford_dmrg.py"))
    graph = regular(12, 1)
    matrix, ground = heisenberg_matrix(12, graph.edges), heisenberg(graph)
    exact = ground @ matrix @ ground
    H = example["heisenberg"](graph)
    *_, (energy, phi, gates) = example["sifted_dmrg"](H, 8)
    *_, (plain, _) = example["plain_dmrg"](H, [8, 16])
    assert 0 < energy - exact < min(2e-3, (plain - exact) / 10)
    psi = np.asarray(fd.apply_gates(phi, gates, inverse=True).to_dense()).ravel()
    assert psi @ matrix @ psi == pytest.approx(energy, abs=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_code_blocks_and_links(page):
    text, scope = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\S*)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            # Dask draws its own delays, on which no result depends.
            with nullcontext() if "dask" in code else only_seeded_draws():
                exec(compile(code, page.name, "exec"), scope)
        else:  # the scripts in .ci run the shell commands
            is_text = language in ("text", "bibtex", "{toctree}")
            assert is_text or code.startswith("python3 -m venv")
    for target in re.findall(r"\]\((?!https)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: qtn.MPS_rand_state(3, 2),
        lambda: qtn.ham_2d_heis(3, 3).get_auto_ordering("random"),
        lambda: qu.ham_mbl(3, 1.0),
        lambda: fd.find_disentangler(np.ones((4, 2, 2)), (2, 2)),
    ],
)
def test_a_draw_without_a_seed_is_noticed(draw):
    with pytest.raises(AssertionError, match="seed"), only_seeded_draws():
        draw()


def test_the_reference_has_every_name():
    text = (ROOT / "docs/reference.rst").read_text(encoding="utf-8")
    listed = re.findall(r"^ +(\w+)$", text, re.M)
    assert sorted(listed) == sorted(fd.__all__)


def test_every_example_is_listed():
    text = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\(\.\./examples/(\w+)\.py\)", text)) == set(EXAMPLES)


def test_the_paper_in_quick_mode(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # the clone, and not an installed copy
    command = [sys.executable, ROOT / "benchmarks/paper.py", "--quick"]
    out = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    rows = [line.split("|") for line in out.splitlines() if line.endswith("] |")]
    assert len(rows) == 13
    # With a few tensors a row, only the means over the rows can match the paper's.
    for column in range(6, 10):
        cells = [row[column].strip(" ]").split() for row in rows if row[2] != " 16 "]
        ratios = [float(cell[0]) / float(cell[-1].lstrip("[")) for cell in cells]
        assert 0.7 < np.exp(np.log(ratios).mean()) < 1.3
    assert sorted(p.name for p in Path("results").iterdir()) == [
        "figure_2.png",
        "figure_3.png",
    ]


def test_dmrg_in_the_frame_of_the_gates_with_a_complex_hamiltonian():
    example = runpy.run_path(str(ROOT / "examples/clifford_dmrg.py"))
    builder = qtn.SpinHam1D()
    builder += 1, "Z", "Z"
    builder += 0.7, "X", "Y"
    builder += -0.6, "Y"
    H = builder.build_mpo(6)
    *_, (energy, phi, gates) = example["sifted_dmrg"](H, 4)
    psi = fd.apply_gates(phi, gates, inverse=True)
    exact = np.linalg.eigvalsh(H.to_dense())[0]
    assert [energy, psi.H @ H.apply(psi)] == pytest.approx([exact] * 2, abs=1e-3)
