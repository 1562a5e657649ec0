"""Every snippet of the README and the docs runs, and every link leads somewhere."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest

import nldiff as nd
import nldiff.mpi
import nldiff.paper
from nldiff.case import kinds
from snippets import ROOT, blocks, commands, run_command, run_python

MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.name
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A case file that begins with its name is one that the page tells the reader to save.
    for text in blocks(page, "toml"):
        if name := re.match(r"# (\S+\.toml)\n", text):
            Path(name[1]).write_text(text)
    for line in commands(page):
        run_command(line)
    run_python("".join(blocks(page, "python")))


def anchors(page):
    """Those of the headings, as Markdown viewers make them."""
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!\w+://)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_cpp_snippet_is_the_example_that_is_compiled():
    example = ROOT / "tests" / "cpp" / "consumer" / "example.cpp"
    assert blocks(ROOT / "docs" / "cpp.md", "cpp") == [example.read_text()]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w[\w.]*)$", (ROOT / "docs" / "api.md").read_text(), re.M)
    packages = {"": nd, "mpi.": nldiff.mpi, "paper.": nldiff.paper}
    public = [prefix + name for prefix, package in packages.items() for name in package.__all__]
    assert sorted(listed) == sorted(public)


def test_the_table_of_kinds_has_each_kind_with_its_keys():
    text = (ROOT / "docs" / "case-files.md").read_text().partition("## Kinds")[2]
    rows = re.findall(r"^\|[^|]*\| (`.+?`) \|(.*)\|$", text.partition("\n## ")[0], re.M)
    listed = {kind: keys for names, keys in rows for kind in re.findall(r"`(.+?)`", names)}
    known = kinds.SPATIAL | kinds.RANGE | kinds.SCHEME | kinds.BOUNDARY | kinds.STEPPER
    assert listed.keys() == known.keys()
    for kind, make in known.items():
        assert all(f"`{key}`" in listed[kind] for key in inspect.signature(make).parameters), kind


def test_the_index_lists_every_page():
    listed = re.findall(r"^- \[.+?\]\((.+?)\)", (ROOT / "docs" / "index.md").read_text(), re.M)
    assert sorted([*listed, "index.md"]) == [page.name for page in MANUAL]


def test_the_citation_and_the_changelog_name_the_present_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.findall(r"^## (.+)$", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == version
