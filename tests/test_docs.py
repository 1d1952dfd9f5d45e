"""The examples in the docs, the docstrings and the recipes all run."""

import doctest
import importlib
import re
import runpy
import sys

import pytest
import torch

import torchura as ura
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [path for path in sorted((ROOT / "torchura").rglob("*.py")) if ">>>" in path.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b", printed)
    # A report shows a figure that is NaN or missing as a dash, so look for the numbers themselves.
    for label in ("Missed detection", "False alarm", "NMSE \\(dB\\)"):
        assert all(re.match(r"-?\d", cell) for cell in re.findall(rf"^{label} +(\S+)", printed, re.MULTILINE))
    for report in (value for value in namespace.values() if isinstance(value, ura.Report) and value.counts["slots"]):
        assert None not in (report.metrics["md"].empirical, report.metrics["fa"].empirical)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.name)
def test_docstring_examples_are_right(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    result = doctest.testmod(module, extraglobs={"torch": torch, "ura": ura})
    assert (result.failed, result.attempted > 0) == (0, True)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("recipe", ["custom_denoiser", "plain_loop"])
def test_recipes_run(recipe, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [recipe, "--out", str(tmp_path), "--steps", "2"])
    namespace = runpy.run_path(str(ROOT / "train" / f"{recipe}.py"), run_name="__main__")
    assert "Missed detection" in capsys.readouterr().out
    own = [value for value in namespace.values() if isinstance(value, type)]
    assert isinstance(ura.load(tmp_path / "model.pt", allow=own), ura.AMP)
