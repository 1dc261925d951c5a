"""Markdown tables of measurements."""

from __future__ import annotations

import math
import os
import platform
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import jmstats
from benchmarks.measure import Measurement, distance

Row = dict[str, str]


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits, without an exponent. NaN gives an empty cell."""
    if not math.isfinite(value):
        return ""
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")


def seconds(run: Measurement) -> str:
    if run.problem:
        return run.problem.replace("|", r"\|")
    if run.stopped:
        return f"more than {number(run.seconds)} s"
    return f"{number(run.seconds)} s" + ("" if run.converged else " (not converged)")


def ratio(run: Measurement, ours: Measurement) -> str:
    """Say how many times as long as `ours` a run took."""
    times = number(run.seconds / ours.seconds)
    return f"more than {times}" if run.stopped and times else times


def cells(run: Measurement, maximum: Measurement | None = None) -> Row:
    """Give the columns that most tables share."""
    return {
        "Time": seconds(run),
        "Memory (MB)": number(run.memory / 1e6, 2),
        "Iterations": number(run.passes),
        "From the maximum (SE)": number(distance(run, maximum), 2),
    }


def print_table(title: str, rows: list[Row]) -> None:
    """Print rows under a heading, without the columns that are empty throughout."""
    frame = pd.DataFrame(rows).fillna("")
    frame = frame.loc[:, (frame != "").any()]
    table = tabulate(frame.to_dict("list"), "keys", tablefmt="github", disable_numparse=True)
    print(f"\n### {title}\n\n{table}", flush=True)


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}, "
        f"jmstats {jmstats.__version__}."
    )
