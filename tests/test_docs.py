"""Every Python block of the README and docs runs, and every relative link leads somewhere."""

import re
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import matplotlib
import pytest

import jmstats as jm
from jmstats import demo

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"""\]\(([^)\s]+)[^)]*\)|\b(?:src|href)=["']([^"']+)|^\[[^]]+\]: +(\S+)""", re.M)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda p: p.relative_to(ROOT).as_posix())


def read(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    """The source of each block, padded so that a traceback gives the line in the page."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, block.start(3)) + re.sub(f"(?m)^{block[1]}", "", block[3])
        for block in FENCED.finditer(text)
        if block[2] == "python"
    ]


def anchors(page):
    """The headings as GitHub names them."""
    headings = re.findall(r"^#+ +(.*?) *$", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each([page for page in PAGES if python_blocks(page)])
@pytest.mark.filterwarnings("ignore:.*non-interactive:UserWarning")
def test_the_blocks_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    # A real module, so that pickle finds the functions that a page defines.
    module = ModuleType("documentation_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    try:
        for source in python_blocks(page):
            exec(compile(source, str(page), "exec"), vars(module))
    finally:
        pyplot.close("all")


@each([*PAGES, *ROOT.glob("benchmarks/*.md"), *ROOT.glob("datasets/*.md")])
def test_links_and_figures_exist(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", read(page)))
    broken = []
    for link in map("".join, LINK.findall(prose)):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    assert not broken


def test_the_tutorial_shows_what_the_demo_prints(capsys):
    demo.main()
    printed = capsys.readouterr().out.replace("numba", "NumPy")  # as in a process of its own
    assert f"```text\n{printed}```" in read(ROOT / "docs/tutorial.md")


def test_the_api_page_lists_every_public_name():
    members = [
        name for cls in (jm.JointModel, jm.JointResults, jm.JointPosterior) for name in dir(cls)
    ]
    words = set(re.findall(r"\w+", read(ROOT / "docs/api.md")))
    assert {name for name in [*jm.__all__, *members] if not name.startswith("_")} <= words


def test_the_index_lists_every_page():
    listed = re.findall(r"^- \[.*?\]\((.*?)\)", read(ROOT / "docs/index.md"), re.MULTILINE)
    pages = {*PAGES[1:], *ROOT.glob("docs/**/*.rst")} - {ROOT / "docs/index.md"}
    assert pages <= {ROOT / "docs" / page for page in listed}


def test_the_gallery_has_every_plot():
    plots = {name for name in dir(jm.JointPosterior) if name.startswith("plot_")}
    assert plots == set(re.findall(r"plot_\w+", read(ROOT / "docs/gallery.md")))


def test_nothing_says_to_install_by_name():
    """The name is not ours on PyPI."""
    for path in [*PAGES, *ROOT.glob("jmstats/**/*.py")]:
        assert not re.search(r"install\W+jmstats", read(path)), path


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jm.__version__}\n" in read(ROOT / "CITATION.cff")
