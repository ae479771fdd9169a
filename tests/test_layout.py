"""The package's folders are layers, and imports point down."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import quimb_fastdis as fd

PACKAGE = Path(fd.__file__).parent
FILES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]
HEIGHTS = {"numerics": 0, "arrays": 1, "network": 2, "mps": 3}
HEIGHTS |= dict.fromkeys(["circuit", "mera", "isotns", "plot"], 4)


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imports_of(path):
    """The full names of the modules that a file imports, anywhere in it."""
    folder = module_of(path).rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield resolve_name("." * node.level + node.module, folder)
        elif isinstance(node, ast.ImportFrom):
            yield from (
                resolve_name("." * node.level + x.name, folder) for x in node.names
            )


IMPORTS = {module_of(path): set(imports_of(path)) for path in FILES}


def users_of(library):
    return {
        module.removeprefix("quimb_fastdis.")
        for module, names in IMPORTS.items()
        if any(name.partition(".")[0] == library for name in names)
    }


def test_imports_point_down():
    edges = {
        (module.split(".")[1], name.split(".")[1])
        for module, names in IMPORTS.items()
        for name in names
        if name.startswith("quimb_fastdis.")
    }
    assert ("circuit", "mps") in edges
    assert (
        "quimb_fastdis.numerics.backend"
        in IMPORTS["quimb_fastdis.arrays.kernels.calls"]
    )
    assert {(a, b) for a, b in edges if a != b and HEIGHTS[b] >= HEIGHTS[a]} == set()
    TopologicalSorter(IMPORTS).prepare()  # raises if files import each other


def test_each_library_stays_in_its_place():
    assert {HEIGHTS[name.split(".")[0]] for name in users_of("quimb")} == {2, 3, 4}
    assert {name.rpartition(".")[0] for name in users_of("numba")} == {"arrays.kernels"}
    assert users_of("symmray") == {"network.symmray_arrays"}


def test_no_two_files_have_one_name():
    assert max(Counter(path.name for path in FILES).values()) == 1


def test_no_loop_lacks_a_condition():
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not (
                isinstance(node, ast.While) and isinstance(node.test, ast.Constant)
            )
