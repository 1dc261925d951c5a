"""What the kernels cost to compile and to load, and the instructions that they became."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
from argparse import Namespace
from collections import Counter
from tempfile import TemporaryDirectory
from time import perf_counter

from benchmarks.cases import ROOT
from benchmarks.tables import number, print_table
from benchmarks.worker import memory
from jmstats.compiled.loading import is_on_disk, required

# Arithmetic on doubles: of x86, where p is for packed, and of Arm.
_X86 = re.compile(r"^\s+v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s.*%(\w)mm", re.M)
_ARM = re.compile(r"^\s+f(?:add|sub|mul|div|sqrt|ml[as]|n?m(?:add|sub))(\.2d|\s+[vd])", re.M)


def kernels(args: Namespace) -> None:
    """Compile the kernels into an empty cache, load them, and count their vector instructions."""
    with TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.kernels"]
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, *later = (
            json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))
            for _ in range(1 + args.repeats)
        )
    median = sorted(later, key=lambda run: run["seconds"])[args.repeats // 2]
    rows = [
        {"Step": step, "Time": f"{number(run['seconds'])} s", "Memory (MB)": number(run["MB"])}
        for step, run in (("Compiling", first), ("Loading, with numba itself", median))
    ]
    print_table("Starting the kernels", rows)
    rows = [
        {"Kernel": f"`{name}`", **{width: str(n) for width, n in counts.items()}}
        for name, counts in first["instructions"].items()
    ]
    print_table("Arithmetic instructions, by the doubles that each takes", rows)


def count_instructions(assembly: str) -> Counter[int]:
    widths = {"x": 2, "y": 4, "z": 8}
    x86 = [widths[register] if form == "p" else 1 for form, register in _X86.findall(assembly)]
    return Counter(x86 or [1 if form.strip() == "d" else 2 for form in _ARM.findall(assembly)])


def _load() -> None:
    compiles, held, start = not is_on_disk(), memory("VmRSS"), perf_counter()
    catalogue = required()
    found = {"seconds": perf_counter() - start, "MB": (memory("VmRSS") - held) / 1e6}
    # numba keeps no assembly in its cache.
    instructions = {
        name: count_instructions("".join(getattr(catalogue, name).inspect_asm().values()))
        for name in (catalogue.__all__ if compiles else ())
    }
    print(json.dumps({**found, "instructions": instructions}))


if __name__ == "__main__":
    _load()
