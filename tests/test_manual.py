"""The code in the manual, and the docstring of every public name."""

import ast
import doctest
import importlib
import inspect
import re

import pytest
import torch
from matplotlib import pyplot

import torch_adapg
from torch_adapg import _compiled

from .programs import ROOT

PAGES = {
    page.relative_to(ROOT).as_posix(): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}
MODULES = ["", ".prox", ".operators", ".argmin", ".linear_model"]
PUBLIC = {
    f"{module.__name__}.{name}": found
    for module in (importlib.import_module(f"torch_adapg{each}") for each in MODULES)
    for name in module.__all__
    if not inspect.ismodule(found := getattr(module, name))
}


@pytest.mark.parametrize("page", PAGES)
def test_code_blocks_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(PAGES[page]), page, "exec"), {"__name__": "__main__"})
    pyplot.close("all")


def docstring(name):
    if callable(PUBLIC[name]):
        return inspect.cleandoc(PUBLIC[name].__doc__ or "")
    # Python drops the string that follows a constant, so it is read from the source.
    source = (ROOT / "torch_adapg" / "_rule.py").read_text("utf-8")
    text = re.search(rf'^{name.split(".")[-1]}\b.*?(""".*?""")', source, re.DOTALL | re.MULTILINE)
    return ast.literal_eval(text[1])


def described_arguments(text):
    """A record's arguments are its attributes."""
    section = re.search(r"^(?:Args|Attributes):\n((?:    .*\n)+)", text + "\n", re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments(name):
    found, text = PUBLIC[name], docstring(name)
    if not callable(found) or (inspect.isclass(found) and issubclass(found, Exception)):
        assert text
    elif arguments := inspect.signature(found).parameters:
        assert sorted(described_arguments(text)) == sorted(arguments)
    else:
        assert text and "Args:" not in text


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs_by_itself(name):
    test = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, None)
    uses = [each for each in test.examples if not each.source.startswith(("from ", "import "))]
    assert any(name.split(".")[-1] in each.source for each in uses)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed


def test_the_reference_has_every_public_name():
    pages = (page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = set(re.findall(r"^::: (\S+)", "\n".join(pages), re.MULTILINE)) - {"torch_adapg"}
    assert [name for name in PUBLIC if not {name, name.rpartition(".")[0]} & listed] == []


def test_the_catalogue_names_every_operator():
    catalogue = (ROOT / "docs" / "guides" / "prox.md").read_text("utf-8")
    assert [name for name in torch_adapg.prox.__all__ if f"`{name}" not in catalogue] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {torch_adapg.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_show_config_names_the_versions_and_the_kernels(capsys):
    torch_adapg.show_config()
    rows = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert (rows["torch_adapg"], rows["torch"]) == (torch_adapg.__version__, torch.__version__)
    is_fused = torch_adapg.AdaPG([torch.zeros(1, requires_grad=True)]).fused
    assert rows["CPU kernels"].startswith("C++" if is_fused else "none")


def test_show_config_says_why_there_are_no_kernels(capsys, monkeypatch):
    monkeypatch.setattr(_compiled, "LOAD_ERROR", "undefined symbol: x")
    torch_adapg.show_config()
    assert re.search(r"CPU kernels: none.*undefined symbol: x.*compiler", capsys.readouterr().out)
