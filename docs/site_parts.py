"""What the site adds to the pages: its menu, the gallery's figures, and rendered mathematics."""

from __future__ import annotations

import re
from itertools import count
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from matplotlib import pyplot
from pages import run_blocks
from sphinx.application import Sphinx

GALLERY = "build/gallery"  # from the root of the checkout
_LISTED = re.compile(r"^- \[(.*?)\]\((.*?)\.(?:md|rst)\)", re.MULTILINE)


def with_menu(index: str) -> str:
    """The index's lists are the menu, so that the order of the pages is written once."""
    for section in index.split("\n## ")[1:]:
        entries = "".join(f"{title} <{page}>\n" for title, page in _LISTED.findall(section))
        index += (
            f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}```\n"
        )
    return index


def with_figures(page: str, root: Path) -> str:
    """Put after each block the figures that it draws."""
    (root / GALLERY).mkdir(parents=True, exist_ok=True)
    numbers = count(1)

    def drawn() -> str:
        images = ""
        for figure in map(pyplot.figure, pyplot.get_fignums()):
            path = f"{GALLERY}/gallery-{next(numbers)}.png"
            figure.savefig(root / path, dpi=150)
            width = round(80 * figure.get_figwidth())
            images += (
                f"\n```{{image}} /{path}\n:alt: What this code draws\n:width: {width}px\n```\n"
            )
        pyplot.close("all")
        return images

    return run_blocks(page, drawn)


def complete(app: Sphinx, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        source[0] = with_menu(source[0])
    elif name == "docs/gallery":
        source[0] = with_figures(source[0], Path(app.srcdir))


def write_math(translator: Any, node: nodes.Element) -> None:
    """As MathML, which a browser renders with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if is_block else "inline")
    math = math.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")  # which is otherwise set as a letter
    translator.body.append(f'<div class="equation">{math}</div>' if is_block else math)
    raise nodes.SkipNode


def write_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        page = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html">\n'
        Path(app.outdir, "index.html").write_text(page, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    app.connect("build-finished", write_front_page)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
