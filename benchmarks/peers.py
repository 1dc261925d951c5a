"""Run the other packages, each in a fresh process and under a time limit."""

from __future__ import annotations

import shutil
import subprocess
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from benchmarks.cases import Case
from benchmarks.measure import Measurement
from jmstats.inference.mixing import measure_mixing

HERE = Path(__file__).resolve().parent
R_PACKAGES = {
    "jmcs": "FastJM",
    "mvjmcs": "FastJM",
    "JMMLSM": "FastJM",
    "JSM": "JSM",
    "joineR": "joineR",
    "JM": "JM",
    "JMbayes2": "JMbayes2",
}


@cache
def r_version(package: str) -> str | None:
    """Give the version of an R package, or None if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    found = subprocess.run(command, capture_output=True, text=True, check=False)
    return found.stdout.strip() if found.returncode == 0 else None


def label(peer: str) -> str:
    """Name a peer with its version, such as "FastJM 1.6.0 jmcs"."""
    package = R_PACKAGES[peer]
    return " ".join(filter(None, [package, r_version(package), peer != package and peer]))


def measure_r(peer: str, case: Case, time_limit: float) -> Measurement:
    """Time one of `R_PACKAGES` at its defaults."""
    package = R_PACKAGES[peer]
    if r_version(package) is None:
        return Measurement(problem=f"not run: {package} is not installed in R")
    job = {"peer": peer, "package": package}
    # JMbayes2 is compared on one core, which threads of its BLAS would exceed.
    serial = ["env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1"] * (peer == "JMbayes2")
    return run_peer([*serial, "Rscript", str(HERE / "peers.R")], job, case, time_limit)


def measure_jmstate(python: str, case: Case, time_limit: float) -> tuple[str, Measurement]:
    """Name and time jmstate, which the interpreter `python` has, on the paper's design."""
    if shutil.which(python) is None:
        return "jmstate", Measurement(problem=f"not run: there is no {python}")
    ask = "import importlib.metadata as m; print(m.version('jmstate'))"
    found = subprocess.run([python, "-c", ask], capture_output=True, text=True, check=False)
    if found.returncode:
        return "jmstate", Measurement(problem="not run: not installed; see --python")
    # -I keeps this folder, whose module names could hide a library's, off the path.
    command = [python, "-I", str(HERE / "jmstate_peer.py")]
    return f"jmstate {found.stdout.strip()}", run_peer(command, {}, case, time_limit)


def run_peer(command: list[str], job: dict[str, str], case: Case, time_limit: float) -> Measurement:
    """Hand a case to a script through a folder, as the header of peers.R describes."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        case.long.to_csv(folder / "long.csv", index=False)
        case.surv.to_csv(folder / "surv.csv", index=False)
        lines = [
            f"{key}: {';'.join(map(str, value)) if isinstance(value, list) else value}\n"
            for key, value in {**job, **case.formulas}.items()
        ]
        (folder / "job.dcf").write_text("".join(lines))
        with (folder / "log").open("w") as log:
            process = subprocess.Popen([*command, name], stdout=subprocess.DEVNULL, stderr=log)
        try:
            while process.poll() is None and not (folder / "started").exists():
                time.sleep(0.05)
            process.wait(time_limit)
        except subprocess.TimeoutExpired:
            return Measurement(seconds=time_limit, stopped=True)
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            message = " ".join((folder / "log").read_text(errors="replace").split())
            reason = message[max(message.rfind("Error"), 0) :][:160]
            return Measurement(problem=f"failed with exit code {process.returncode}: {reason}")
        numbers = map(float, (folder / "result.txt").read_text().split())
        mixing = _mixing(folder / "draws.csv")
    seconds, memory, passes, converged, *estimates = numbers
    found = Measurement(seconds, memory=memory, passes=passes, estimates=estimates)
    return replace(found, converged=converged != 0, **mixing)


def _mixing(path: Path) -> dict[str, Any]:
    """Judge a peer's draws by the same estimators as ours."""
    if not path.exists():
        return {}
    draws = pd.read_csv(path).to_numpy()
    mixing = measure_mixing(draws.reshape(3, -1, draws.shape[1]))
    return {"ess": mixing.ess_bulk.min(), "r_hat": mixing.r_hat.max()} if mixing else {}
