"""The README's and the manual's examples run, and their links lead somewhere."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

from fate.designs.pointwise.score import score

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def fenced(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python")], ids=name_of)
def test_the_examples_run_and_print_what_the_page_shows(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in fenced(page, "python"):
        if "FunGCN" in code:
            pytest.importorskip("torch")
        exec(code, scope)
    printed = capsys.readouterr().out
    assert "fate" in scope
    assert all(shown in printed for shown in fenced(page, "text"))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_site_has_every_page():
    listed = re.findall(r"([\w/-]+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert sorted(ROOT / "docs" / name for name in listed) == PAGES[1:]


def test_the_architecture_page_shows_the_real_estimator():
    assert fenced(ROOT / "docs/architecture.md", "py") == [inspect.getsource(score)]


def test_the_listed_constants_are_the_codes():
    page = (ROOT / "docs/reference/constants.md").read_text("utf-8")
    listed = re.findall(r"^\| `([\w.]+)\.(\w+)` \| ([\d.]+) \|", page, re.MULTILINE)
    assert len(listed) == page.count("\n| `")
    for module, name, value in listed:
        assert getattr(import_module(f"fate.{module}"), name) == float(value), name


def test_the_readmes_script_prints_its_table(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    exec((ROOT / "vignettes/bike.py").read_text("utf-8"), {})
    assert fenced(PAGES[0], "text")[0] in capsys.readouterr().out
    assert (tmp_path / "bike.png").exists()
