"""One measurement of jmstats, in a process of its own: `python -m benchmarks.worker FOLDER`."""

from __future__ import annotations

import json
import os
import pickle
import sys
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import jmstats as jm
from benchmarks.cases import Case, simulated

LANDMARK, HORIZONS = 2.0, [2.5, 3.0, 3.5, 4.0, 4.5]


def memory(field: str) -> float:
    """Read VmRSS (now) or VmHWM (the peak) in bytes. Only Linux reports them."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    line = next(line for line in status.read_text().splitlines() if line.startswith(field))
    return 1024.0 * int(line.split()[1])


def build(case: Case) -> Any:
    return jm.JointModel.from_formula(**case.formulas, data=case.long, surv_data=case.surv)


def time_follow_up(task: str, res: Any, case: Case) -> float:
    """Time what a user does after the fit: "predict", or the name of a covariance."""
    if task == "predict":
        start = perf_counter()
        res.predict_risk(case.long, case.surv, landmark=LANDMARK, times=HORIZONS)
    else:
        start = perf_counter()
        res.with_cov(task).bse.to_numpy()
    return perf_counter() - start


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    if job["cores"] and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: job["cores"]])
    # Loading libraries is timed for no package, and ours loads some at the first fit.
    import_module("formulaic")
    build(simulated(200)).fit(progress=False)
    if job["task"] == "sample":
        import_module("jmstats.inference.mixing").measure_mixing(np.eye(8)[:, :, None])
    with (folder / "case.pickle").open("rb") as file:
        case = pickle.load(file)

    held = memory("VmRSS")
    start = perf_counter()
    model = build(case)
    built = perf_counter()
    if job["task"] == "sample":
        res = model.sample(progress=False, **job["options"])
    else:
        res = model.fit(progress=False, cov_type=case.cov_type, **job["options"])
    errors = res.bse
    seconds = perf_counter() - start
    if job["task"] not in ("fit", "sample"):
        seconds = time_follow_up(job["task"], res, case)
    shared = ~errors.index.str.startswith("baseline")  # a peer has its own terms for these
    result = {
        "seconds": seconds,
        "build_seconds": built - start,
        "memory": memory("VmHWM") - held,
        "converged": bool(res.converged),
        "estimates": res.params[shared].tolist(),
        "errors": errors[shared].tolist(),
    }
    if job["task"] == "sample":
        table, passes = res.summary_frame(), res.to_arviz().sample_stats["n_steps"]
        result |= {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}
        result["passes"] = int(passes.sum())
    else:
        result["passes"] = len(res.history)
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
