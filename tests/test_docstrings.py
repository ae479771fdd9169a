"""Every public name has an example that runs on its own, and names its neighbours."""

import doctest
import inspect
import re

import pytest

import quimb_fastdis as fd

from .randomness import only_seeded_draws


def section(name, title):
    text = inspect.getdoc(getattr(fd, name))
    pattern = rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n---|\Z)"
    return re.search(pattern, text, re.M | re.S)[1]


@pytest.mark.parametrize("name", fd.__all__)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = section(name, "Examples")
    assert f"fd.{name}(" in text
    if name.endswith("_"):  # it shares the example of the copying function
        return
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    with only_seeded_draws():
        result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", fd.__all__)
def test_see_also_names_public_objects(name):
    lines = re.findall(r"^(\w.*?) : ", section(name, "See Also"), re.M)
    others = {other for line in lines for other in line.split(", ")}
    assert others and others <= set(fd.__all__) - {name}


@pytest.mark.parametrize("name", fd.__all__)
def test_every_argument_is_explained(name):
    lines = re.findall(r"^(\w[\w, ]*)", section(name, "Parameters"), re.M)
    explained = set(re.findall(r"\w+", " ".join(lines)))
    assert explained == set(inspect.signature(getattr(fd, name)).parameters)
