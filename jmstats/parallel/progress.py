"""Progress bars."""

from __future__ import annotations

import sys
import time
from typing import Any

from jmstats.errors import JointModelError

_QUIET_SECONDS = 2.0  # a job shorter than this shows no bar


class Progress:
    """A bar for a terminal or a notebook. With "auto" it appears only once a job proves long."""

    def __init__(self, show: bool | str, title: str, unit: str, total: int | None = None) -> None:
        if show not in (True, False, "auto"):
            raise JointModelError(f'progress must be True, False or "auto", not {show!r}.')
        self.options: dict[str, Any] = {"desc": title, "unit": unit, "total": total}
        self.options["leave"] = show is True
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        delay = 0.0 if show is True else _QUIET_SECONDS if show and watched else float("inf")
        self.due = time.monotonic() + delay
        self.count = 0
        self.bar: Any = None

    def _open(self) -> None:
        if self.bar is None:
            self.bar = _bar_class()(initial=self.count, **self.options)

    def advance(self, note: str = "", count: int = 1) -> None:
        if time.monotonic() >= self.due:
            self._open()
        self.count += count
        if self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(count)

    def announce(self, note: str) -> None:
        """Say why the job will be long, without waiting for it to prove so."""
        if self.due < float("inf"):
            self._open()
            self.bar.set_postfix_str(note)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.bar is not None:
            self.bar.close()


def _bar_class() -> Any:
    """A notebook's widget if widgets are installed, and otherwise text, which works anywhere."""
    from importlib.util import find_spec

    if "ipykernel" in sys.modules and find_spec("ipywidgets"):
        from tqdm.auto import tqdm as widget

        return widget
    from tqdm import tqdm

    return tqdm
