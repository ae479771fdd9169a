"""Sphinx's settings. The site is made of the Markdown pages and the docstrings."""

import re
from pathlib import Path

import quimb_fastdis

project = "quimb_fastdis"
release = quimb_fastdis.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
myst_heading_anchors = 3

default_role = "py:obj"  # so that `name` in a docstring is a link
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types
maximum_signature_line_length = 88
napoleon_use_rtype = False
templates_path = ["templates"]
exclude_patterns = ["templates"]

ROOT = Path(__file__).parent.parent
# These pages stand for files in the project's root, which Sphinx does not read.
ROOT_FILES = {
    "index": "README.md",
    "contributing": "CONTRIBUTING.md",
    "changelog": "CHANGELOG.md",
}


def link_from_docs(match):
    """A link in one of the root's files, as seen from this folder."""
    target = match[1]
    for page, name in ROOT_FILES.items():
        if target == name:
            return f"]({page}.md)"
    if target.startswith("docs/"):
        return f"]({target.removeprefix('docs/')})"
    return f"](../{target})"


def read_root_file(app, page, source):
    """Replace the first paragraph of a page by the file that it stands for."""
    if page in ROOT_FILES:
        path = ROOT / ROOT_FILES[page]
        app.env.note_dependency(str(path))
        text = path.read_text(encoding="utf-8")
        text = re.sub(r"\]\((?!https|#)([^)]+)\)", link_from_docs, text)
        source[0] = text + "\n" + source[0].partition("\n\n")[2]


def shorten_inplace_variant(app, what, name, function, options, lines):
    """An in-place variant has its function's docstring. Keep only the link to it."""
    if name.endswith("_"):
        del lines[1:]


def setup(app):
    app.connect("source-read", read_root_file)
    app.connect("autodoc-process-docstring", shorten_inplace_variant)
