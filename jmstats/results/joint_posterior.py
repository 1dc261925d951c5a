"""The draws from a posterior."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmstats.errors import ConvergenceWarning, JointModelError, warn
from jmstats.inference.comparable import Fit
from jmstats.inference.mixing import arviz
from jmstats.inference.record import Posterior
from jmstats.report import verdicts
from jmstats.report.blocks import Choices
from jmstats.report.plots.traces import plot_trace
from jmstats.report.posterior_summary import posterior_frame, summarize_posterior
from jmstats.report.summary import Summary
from jmstats.results.fitted_model import FittedModel
from jmstats.results.sampled import SampledInMemory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST_PARETO_K = 0.7


class JointPosterior(FittedModel):
    """What `JointModel.sample` returns. It has the members of a fit that have a meaning for it.

    `params` and `bse` are the posterior means and SDs, and intervals are credible ones.
    Predictions and `random_effects` average over the draws. Residuals are at the posterior means.
    """

    @property
    def _posterior(self) -> Posterior:
        assert self._record.posterior is not None
        return self._record.posterior

    def __repr__(self) -> str:
        markers = ", ".join(marker.response for marker in self._spec.structure.markers)
        chains, draws, _ = self._posterior.draws.shape
        return (
            f"<{type(self).__name__} of {markers}: {self.n_subjects} subjects, {chains} × {draws} "
            f"draws{'' if self.converged else ', NOT CONVERGED'}; see .summary()>"
        )

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each `chain` and `draw`, from 0, and a column for each name in `params`."""
        numbers = map(range, self._posterior.draws.shape[:2])
        index = pd.MultiIndex.from_product(list(numbers), names=["chain", "draw"])
        return pd.DataFrame(self._posterior.pooled, index, self._record.names, copy=True)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        digits: int | None = None,
        blocks: Any = None,
        labels: Any = None,
        per: Any = None,
    ) -> Summary:
        """Tables to print, or to export as text, HTML, LaTeX, Markdown or CSV.

        Parameters
        ----------
        alpha, title, digits, blocks, labels, per
            As in `JointResults.summary`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> "R-hat" in post.summary(blocks="hazards").as_text()
        True
        """
        choices = Choices.read(
            self._labels(labels), self._record, alpha, title, digits, blocks, per
        )
        return summarize_posterior(self._spec, self._record, choices)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's posterior mean, SD, credible limits and diagnostics, unrounded.

        Parameters
        ----------
        alpha
            The intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> list(post.summary_frame().columns)
        ['mean', 'sd', 'lower', 'upper', 'prob_positive', 'ess_bulk', 'ess_tail', 'r_hat']
        """
        return posterior_frame(self._record, alpha)

    def to_arviz(self) -> Any:
        """An `InferenceData`: the draws, the sampler's statistics, and the log-likelihoods by id.

        Those are marginal over the random effects. A loaded posterior has none, as they are the
        patients'. In a large cohort, they are of evenly spaced draws.

        Returns
        -------
        arviz.InferenceData

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> dict(post.to_arviz().log_likelihood.sizes)
        {'chain': 4, 'draw': 1000, 'subject': 100}
        """
        az, posterior, fit = arviz("to_arviz"), self._posterior, self._fit
        by_name = dict(
            zip(self._record.names, np.moveaxis(posterior.draws.copy(), 2, 0), strict=True)
        )
        lp, acceptance, steps = np.moveaxis(posterior.statistics.copy(), 2, 0)
        statistics = {"lp": lp, "acceptance_rate": acceptance, "n_steps": steps.astype(int)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More chains")
            found = az.from_dict(posterior=by_name, sample_stats=statistics)
            if isinstance(fit, SampledInMemory):
                draws = np.arange(0, posterior.draws.shape[1], fit.stride)
                coordinates = {"draw": draws, "subject": fit.study.ids.to_numpy()}
                group = az.dict_to_dataset(
                    {"marginal": fit.llfs.copy()},
                    coords=coordinates,
                    dims={"marginal": ["subject"]},
                )
                found.add_groups(log_likelihood=group)
        return found

    def _with_subjects(self, purpose: str) -> Any:
        if not isinstance(self._fit, SampledInMemory):
            raise JointModelError(
                f"{purpose} needs each patient's log-likelihood, which a saved posterior does not "
                "hold. Sample again, or next time keep to_arviz().to_netcdf(path) as well."
            )
        return self.to_arviz()

    def loo(self) -> Any:
        """ArviZ's estimate of leave-one-subject-out cross-validation (PSIS-LOO).

        Returns
        -------
        arviz.ELPDData

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> len(post.loo().pareto_k)
        100
        """
        return arviz("loo").loo(self._with_subjects("loo"), pointwise=True, scale="log")

    def waic(self) -> Any:
        """ArviZ's widely applicable information criterion, by subject and on the log scale.

        Returns
        -------
        arviz.ELPDData

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> bool(post.waic().elpd_waic < 0)
        True
        """
        return arviz("waic").waic(self._with_subjects("waic"), pointwise=True, scale="log")

    def plot_trace(self, *, params: Any = None, labels: Any = None, ax: Any = None) -> Figure:
        """ArviZ's densities and traces of the chains.

        Parameters
        ----------
        params
            The names of up to 30 parameters. By default all.
        labels
            Names to show, as in `summary`: `{"age": "Age (years)", 2: "Death", "sex=m": "Men"}`.
        ax
            A matplotlib Axes for each panel, or one Axes whose place the panels share.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = sim = jm.simulate(100, causes=1, random_effects=1, seed=1)
        >>> model = jm.JointModel.from_formula(**sim.formulas, data=long, surv_data=surv)
        >>> post = model.sample(seed=1)
        >>> figure = post.plot_trace(params=["cause1.x1", "sigma2"])
        """
        arviz("plot_trace")
        return plot_trace(self.to_arviz(), self._labels(labels), params, ax)


def compare_posteriors(results: Sequence[Any], names: Sequence[str] | None) -> pd.DataFrame:
    if not all(isinstance(result, JointPosterior) for result in results):
        raise JointModelError(
            "compare takes fits or posteriors, but not both, since AIC and LOO are not on one "
            "scale. Sample each model, or fit each."
        )
    fits = [Fit(each._spec, each._record, each._fit.study) for each in results]
    labels = verdicts.comparable_labels(fits, names, "LOO or WAIC")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # ours below say which model is meant
        loos, waics = [each.loo() for each in results], [each.waic() for each in results]
    for label, each, loo in zip(labels, results, loos, strict=True):
        if not each.converged:
            warn(
                f"The chains of {label} have mixed poorly, so its LOO is unsure.",
                ConvergenceWarning,
            )
        if count := int((loo.pareto_k > _LARGEST_PARETO_K).sum()):
            warn(
                f"The LOO of {label} is unreliable for {count} of its subjects, who each move the "
                f"posterior much. Its loo().pareto_k is over {_LARGEST_PARETO_K} for them."
            )
    best = max(loos, key=lambda loo: loo.elpd_loo).loo_i.to_series()
    gaps = [loo.loo_i.to_series() - best for loo in loos]  # NaN unless the ids are the same
    columns = {
        "n_params": [len(each.params) for each in results],
        **{name: [loo[name] for loo in loos] for name in ("elpd_loo", "se", "p_loo")},
        "elpd_diff": [loo.elpd_loo - best.sum() for loo in loos],
        "se_diff": [gap.std(ddof=0, skipna=False) * len(gap) ** 0.5 for gap in gaps],
        "elpd_waic": [waic.elpd_waic for waic in waics],
        "converged": [each.converged for each in results],
    }
    return pd.DataFrame(columns, index=labels)
