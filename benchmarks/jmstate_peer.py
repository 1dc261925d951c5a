"""Time jmstate on the paper's design: `python jmstate_peer.py FOLDER`, as peers.R is called.

This runs in jmstate's own environment, which needs pandas but not jmstats. The calls follow the
quick start of jmstate 0.20. The baseline hazards are constant, as they are in the simulation.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import torch
from jmstate import MultiStateJointModel
from jmstate.functions.base_hazards import Exponential
from jmstate.types import ModelData, ModelDesign, ModelParameters, PrecisionParameters

TRANSITIONS = [(0, 1), (0, 2)]


def individual(fixed: torch.Tensor, x: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """Give each subject's intercept and slope, and then the random effects themselves."""
    intercept = fixed[0] + fixed[2] * x[:, 1] + b[..., 0]
    return torch.cat([torch.stack([intercept, fixed[1] + b[..., 1]], dim=-1), b], dim=-1)


def marker(t: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
    return (own[..., :1] + own[..., 1:2] * t).unsqueeze(-1)


def link(t: torch.Tensor, own: torch.Tensor) -> torch.Tensor:
    return own[..., None, 2:].expand(*own.shape[:-1], t.shape[-1], 2)


def tensor(values: object) -> torch.Tensor:
    return torch.tensor(np.array(values, dtype=np.float32))


def fit(long: pd.DataFrame, surv: pd.DataFrame) -> tuple[MultiStateJointModel, list[float]]:
    """Fit from least-squares starting values. Give the estimates in the order of jmstats."""
    wide = long.pivot(index="id", columns="t", values="y")
    histories = [
        [(0.0, 0), (time, status)] if status else [(0.0, 0)]
        for time, status in zip(surv["time"], surv["status"], strict=True)
    ]
    data = ModelData(
        tensor(surv[["x1", "x2"]]),
        tensor(wide.columns),
        tensor(wide).unsqueeze(-1),
        histories,
        tensor(surv[["time"]]),
    )
    least_squares = np.linalg.lstsq(long.assign(one=1)[["one", "t", "x2"]], long["y"], rcond=None)
    params = ModelParameters(
        tensor(least_squares[0]),
        PrecisionParameters.from_covariance(torch.eye(2), "full"),
        PrecisionParameters.from_covariance(torch.eye(1), "spherical"),
        {key: Exponential(0.1) for key in TRANSITIONS},
        {key: torch.zeros(2) for key in TRANSITIONS},
        {key: torch.zeros(2) for key in TRANSITIONS},
    )
    design = ModelDesign(individual, marker, dict.fromkeys(TRANSITIONS, link))
    optimizer = torch.optim.Adam(params.parameters(), lr=0.1)
    model = MultiStateJointModel(design, params, optimizer, verbose=False)
    model.fit(data).compute_summary()  # the standard errors
    covariance = params.random_prec.covariance
    blocks = [
        params.fixed_effects,
        *params.x_coefs.values(),
        *params.link_coefs.values(),
        params.noise_prec.covariance,
        covariance.diagonal(),
        covariance[0, 1],
    ]
    return model, torch.cat([block.flatten() for block in blocks]).tolist()


def memory(field: str) -> float:
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return 1024.0 * int(status.read_text().partition(f"{field}:")[2].split()[0])


def main(folder: Path) -> None:
    long, surv = pd.read_csv(folder / "long.csv"), pd.read_csv(folder / "surv.csv")
    torch.manual_seed(1)
    held = memory("VmRSS")
    (folder / "started").touch()
    start = perf_counter()
    model, estimates = fit(long, surv)
    seconds, passes = perf_counter() - start, len(model.params_history_) - 1
    result = [seconds, memory("VmHWM") - held, passes, int(passes < model.max_iter), *estimates]
    (folder / "result.txt").write_text("\n".join(map(str, result)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
