"""Run the Python blocks of a page, as a reader would: in order, and in an empty folder."""

from __future__ import annotations

import contextlib
import io
import os
import re
import tempfile
from collections.abc import Callable
from typing import Any

import matplotlib

# A Python block, and any text block straight after it, which shows what it prints.
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)


def run_blocks(text: str, after: Callable[[], str]) -> str:
    """Give the page with its printed output renewed. `after` each block gives more to insert."""
    matplotlib.use("Agg")
    namespace: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block[1] + f"\n```text\n{lines}```\n" * bool(block[3]) + after()

    home = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            return BLOCK.sub(run, text)
        finally:
            os.chdir(home)
