"""The printed summary of a posterior, and its table of numbers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jmstats.common.wording import counted
from jmstats.inference.intervals import parameter_intervals, standard_errors
from jmstats.inference.record import FitRecord
from jmstats.report import summary
from jmstats.report.blocks import Choices, Part
from jmstats.report.cells import Cell, Column, Precision, Report
from jmstats.report.coefficients import limit_headings
from jmstats.report.event_model import event_model_notes
from jmstats.sampling.target import JUMP_WEIGHT
from jmstats.tables.specification import Specification


def posterior_frame(record: FitRecord, alpha: float) -> pd.DataFrame:
    posterior = record.posterior
    assert posterior is not None
    lower, upper = parameter_intervals(record, alpha).T
    columns = {"mean": record.estimates, "sd": standard_errors(record.covariance.matrix)}
    columns |= {
        "lower": lower,
        "upper": upper,
        "prob_positive": (posterior.pooled > 0).mean(axis=0),
    }
    diagnostics = {
        name: getattr(posterior.mixing, name, np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")
    }
    return pd.DataFrame(columns | diagnostics, index=record.names, copy=True)


def summarize_posterior(
    spec: Specification, record: FitRecord, choices: Choices
) -> summary.Summary:
    frame = posterior_frame(record, choices.alpha)

    def leading(part: Part) -> list[Column]:
        mean, sd, lower, upper, _, bulk, tail, r_hat = frame.to_numpy()[part.places].T
        cells = [*map(part.precision.numbers, (mean, sd, lower, upper))]
        cells += [Precision(0).numbers(np.minimum(bulk, tail)), Precision(3).numbers(r_hat)]
        return list(
            map(Column, ("mean", "sd", *limit_headings(choices.alpha), "ESS", "R-hat"), cells)
        )

    notes = [
        *summary.family_notes(spec),
        *event_model_notes(spec, record),
        summary.prior_note(record),
    ]
    if any(baseline.is_free for baseline in spec.submodels.baselines):
        notes[-1] += (
            " An unspecified baseline has a gamma process on the event times, with the weight of "
            f"{JUMP_WEIGHT:g} events for each event."
        )
    notes.append(
        "The credible limits are quantiles of the draws, and a ratio is the exponential of the "
        "mean. ESS is the lesser of the effective sample sizes for the bulk and for the tails."
    )
    alert = "The chains have not been shown to converge. Do not rely on these estimates."
    own = Report("Joint Model Posterior", tuple(_facts(record, frame)), (), tuple(notes), alert)
    return summary.assembled(spec, record, choices, own, leading)


def _facts(record: FitRecord, frame: pd.DataFrame) -> list[tuple[str, Cell]]:
    posterior = record.posterior
    assert posterior is not None
    fit, (chains, draws, _) = record.convergence, posterior.draws.shape
    _, acceptance, passes = posterior.statistics.mean(axis=(0, 1))
    least, verdict = frame[["ess_bulk", "ess_tail"]].min().min(), "Not checked"
    if posterior.mixing is not None:
        verdict = "Yes" if fit.converged else "No"
        verdict += f": R-hat up to {frame.r_hat.max():.3f}, ESS from {least:.0f}"
    error = f", error {posterior.error:.2g} in the log-likelihood" * bool(posterior.error)
    return [
        (
            "Method",
            f"Hamiltonian Monte Carlo, {passes:.1f} gradients a draw, {acceptance:.0%} accepted",
        ),
        ("Integration", summary.integration(fit) + error),
        *([("Engine", fit.engine)] if fit.engine else []),
        (
            "Draws",
            f"{counted(chains, 'chain')} of {draws}, after {posterior.tune} to tune",
        ),
        ("Converged", verdict),
    ]
