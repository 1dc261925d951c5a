"""Renew the printed output and the figures of some pages, or of all, by running their own code.

python docs/renew.py [PAGE ...]
"""

from __future__ import annotations

import os
import sys
from pathlib import Path

from matplotlib import pyplot
from pages import BLOCK, run_blocks
from PIL import Image

DOCS = Path(__file__).resolve().parent


def renew(page: Path) -> None:
    text = page.read_text(encoding="utf-8")

    def keep_figures() -> str:
        for saved in Path().glob("*.png"):
            if f"figures/{saved.name}" in text:
                # A palette makes the file a third of the size.
                picture = Image.open(saved).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                picture.save(DOCS / "figures" / saved.name, optimize=True)
            saved.unlink()
        pyplot.close("all")
        return ""

    if any(block[3] or "savefig" in block[2] for block in BLOCK.finditer(text)):
        page.write_text(run_blocks(text, keep_figures), encoding="utf-8")


if __name__ == "__main__":
    os.environ["JMSTATS_ENGINE"] = "numpy"  # which the summary names
    for path in sys.argv[1:] or [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]:
        renew(Path(path).resolve())
