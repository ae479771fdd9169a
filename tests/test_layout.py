"""The package's folders are layers, and imports point down."""

import ast
from pathlib import Path

import quimb_fastdis as fd

PACKAGE = Path(fd.__file__).parent
HEIGHTS = {"numerics": 0, "arrays": 1, "network": 2, "quimb": 2, "mps": 3}
HEIGHTS |= dict.fromkeys(["circuit", "mera", "isotns", "plot"], 4)


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            prefix = f"{node.module}." if node.module else ""
            modules = [prefix + alias.name for alias in node.names]
        else:
            continue
        for module in modules:
            yield module.removeprefix("quimb_fastdis.").partition(".")[0]


def test_imports_point_down():
    edges = {
        (path.parent.name, layer)
        for path in PACKAGE.glob("*/*.py")
        for layer in imported_layers(path)
        if layer in HEIGHTS
    }
    assert ("circuit", "mps") in edges
    upward = {(a, b) for a, b in edges if HEIGHTS[b] >= HEIGHTS[a]}
    assert upward == {("network", "quimb")}
