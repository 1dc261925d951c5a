"""Remake the figures and the printed output of some pages, by running the pages' own code.

python docs/figures/make.py
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
from PIL import Image

FIGURES = Path(__file__).resolve().parent
PAGES = ("tutorial.md", "prediction.md", "accuracy.md", "plots.md")
# A Python block, and the text block straight after it that shows what it prints.
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def run_page(page: Path) -> None:
    """Run a page's blocks in the current folder, and keep the figures that the page shows."""
    namespace: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{block[1]}\n```text\n{lines}```\n" if block[3] else block[1]

    text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    for saved in Path().glob("*.png"):
        if f"figures/{saved.name}" in text:
            # A palette makes the file a third of the size.
            picture = Image.open(saved).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            picture.save(FIGURES / saved.name, optimize=True)
        saved.unlink()


if __name__ == "__main__":
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in PAGES:
            run_page(FIGURES.parent / name)
        os.chdir(FIGURES)
