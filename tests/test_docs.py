"""The examples in the pages and the recipes all run, and the pages' links and equations are sound."""

import re
import runpy
import sys

import pytest
import torch
from markdown_it import MarkdownIt

import torchura as ura
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_equations_survive_markdown(page):
    """GitHub reads a page as Markdown first, which takes `\\,` for an escape and a pair of `_` or `*` for emphasis."""
    parsed = MarkdownIt().enable("table").parse(prose(page))
    texts = ["".join(each.content or "\n" for each in block.children or []) for block in parsed]
    equations = re.findall(r"\$\$.+?\$\$|\$[^$]+\$", re.sub(r"`[^`]*`", "", prose(page)), re.DOTALL)
    assert [each for each in equations if not any(each in text for text in texts)] == []


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("recipe", ["custom_denoiser", "plain_loop"])
def test_recipes_run(recipe, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [recipe, "--out", str(tmp_path), "--steps", "2"])
    namespace = runpy.run_path(str(ROOT / "train" / f"{recipe}.py"), run_name="__main__")
    assert "Missed detection" in capsys.readouterr().out
    own = [value for value in namespace.values() if isinstance(value, type)]
    assert isinstance(ura.load(tmp_path / "model.pt", allow=own), ura.AMP)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(
    ("recipe", "own"), [("mixed_layers", "Gate"), ("beams", "Beams"), ("learned_traffic", "Recurrent")]
)
def test_the_recipes_that_compare_detectors_run(recipe, own, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [recipe, "--out", str(tmp_path), "--steps", "2", "--slots", "4"])
    with torch.random.fork_rng():
        namespace = runpy.run_path(str(ROOT / "train" / f"{recipe}.py"), run_name="__main__")
    assert capsys.readouterr().out.count("NMSE") >= 3
    assert isinstance(ura.load(tmp_path / "model.pt", allow=[namespace[own]]), ura.Detector)
