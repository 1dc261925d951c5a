"""The figures."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from jmstats.report.plots import (
    accuracy,
    baselines,
    diagnostics,
    forest,
    incidence,
    patient,
    predictive,
    schoenfeld,
    trajectories,
)
from jmstats.report.plots.effects import plot_effects
from jmstats.report.plots.random_effects import plot_random_effects
from jmstats.report.residual_frames import effect_means
from jmstats.results import proportionality
from jmstats.results.members.predictions import Predictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Predictions):
    def plot_trajectories(
        self,
        *,
        marker: Any = None,
        from_exit: bool = False,
        time: str | None = None,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Some subjects' measurements, and the observed and fitted means of all, by outcome.

        Parameters
        ----------
        marker
            One response as typed, or a list. By default all.
        from_exit
            Count time back from the end of each subject's follow-up.
        time
            The column of visit times, if the model does not know it.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_trajectories(from_exit=True, labels={1: "Transplant", 2: "Death"})
        """
        study, optimum = self._fit.rows("plot_trajectories")
        options = marker, from_exit, time, self._labels(labels), ax
        return trajectories.plot_trajectories(study, optimum, *options)

    def plot_effects(
        self,
        *,
        by: Any = None,
        at: Any = None,
        times: Any = None,
        marker: Any = None,
        time: str | None = None,
        scale: str = "response",
        alpha: float | None = 0.05,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """The markers' mean trajectories with confidence bands, by the values of a covariate.

        They are those of the population, as if nobody had an event.

        Parameters
        ----------
        by
            A covariate of a marker, or a list. There is a curve for each level, or for each
            quartile of a number.
        at
            A dict of values, or lists of values, for covariates. The others are at their medians or
            commonest levels. A loaded fit needs one for each numeric covariate.
        times
            Where to draw. By default over the fitted visits.
        marker
            One response as typed, or a list. By default all.
        time
            The column of visit times, if the model does not know it.
        scale
            `"response"` or `"link"`, as in `predict_marker`.
        alpha
            The bands have the level 1 - alpha. None leaves them out.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_effects(by="sex", labels={"sex=f": "Women", "sex=m": "Men"})
        """
        options = by, at, times, marker, time, scale, alpha, self._labels(labels), ax
        return plot_effects(self._fit.predictor("plot_effects"), self._fit.study, *options)

    def plot_forest(
        self,
        *,
        params: Any = None,
        alpha: float = 0.05,
        per: Any = None,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Hazard ratios with their intervals, by cause.

        Parameters
        ----------
        params
            The names of some of the hazards' coefficients. By default all.
        alpha
            The intervals have the level 1 - alpha.
        per
            As in `summary`. An association with a random effect is per SD unless this names it.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_forest(per={"age": 10}, labels={"age": "Age", 2: "Death"})
        """
        return forest.plot_forest(self._record, self._labels(labels), params, alpha, per, ax)

    def plot_baseline(
        self,
        *,
        kind: str = "cumulative",
        alpha: float | None = 0.05,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Each cause's baseline hazard with a confidence band, and a curve for each stratum.

        Parameters
        ----------
        kind
            `"cumulative"`, or `"hazard"` for the rate of a parametric baseline.
        alpha
            The bands have the level 1 - alpha. None leaves them out.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_baseline()
        """
        record = self._fit.record_with_baseline_errors()
        return baselines.plot_baseline(record, self._labels(labels), kind, alpha, ax)

    def plot_diagnostics(self, *, marker: Any = None, labels: Any = None, ax: Any = None) -> Figure:
        """Residuals against fitted values, their Q-Q plot, and observed and fitted incidence.

        Parameters
        ----------
        marker
            One response as typed, or a list. By default all.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_diagnostics()
        """
        study, optimum = self._fit.rows("plot_diagnostics")
        options = self._fit.predictor(), marker, self._labels(labels), ax
        return diagnostics.plot_diagnostics(study, optimum, *options)

    def plot_incidence(self, *, by: Any = None, labels: Any = None, ax: Any = None) -> Figure:
        """The model's cumulative incidence against Aalen–Johansen's, with the numbers at risk.

        Parameters
        ----------
        by
            Groups of subjects: a column of either table, whether or not the model has it, or a
            Series indexed by id. A number with more than 7 values is cut into thirds.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_incidence(by="sex")
        """
        study, _ = self._fit.rows("plot_incidence")
        return incidence.plot_incidence(study, self._fit.predictor(), by, self._labels(labels), ax)

    def plot_schoenfeld(
        self,
        *,
        params: Any = None,
        transform: str = "km",
        alpha: float = 0.05,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Scaled Schoenfeld residuals over time, with their trend and the p-value of `ph_test`.

        The dashed line is the estimate, which the trend follows under proportional hazards.

        Parameters
        ----------
        params
            The names of some of the hazards' coefficients. By default all.
        transform
            As in `ph_test`.
        alpha
            The band of the trend has the level 1 - alpha.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_schoenfeld(params=["cause2.age", "assoc2.year"])
        """

        def pvalues() -> Any:
            if proportionality.obstacle(self._spec):
                return {}
            return proportionality.ph_test(self._fit, transform).table["pvalue"]

        _, optimum = self._fit.rows("plot_schoenfeld")
        options = pvalues, params, alpha, self._labels(labels), ax
        return schoenfeld.plot_schoenfeld(optimum, self._record, *options)

    def plot_random_effects(
        self, *, effects: Any = None, labels: Any = None, ax: Any = None
    ) -> Figure:
        """Q-Q plots of the empirical Bayes estimates, and for up to 4 effects their pairs.

        Parameters
        ----------
        effects
            Some of the columns of `random_effects`. By default all.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_random_effects()
        """
        study, _ = self._fit.rows("plot_random_effects")
        means = self._fit.by_subject("plot_random_effects", effect_means).to_numpy().T
        return plot_random_effects(study, means, effects, self._labels(labels), ax)

    def plot_predictive_check(
        self,
        *,
        seed: Any = None,
        n_sim: int = 100,
        marker: Any = None,
        time: str | None = None,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """The markers and the events, against the range of cohorts that `simulate` draws.

        Parameters
        ----------
        seed
            For the simulations.
        n_sim
            The number of cohorts.
        marker
            One response as typed, or a list. By default all.
        time
            The column of visit times, if the model does not know it.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_predictive_check(seed=1)
        """
        study, _ = self._fit.rows("plot_predictive_check")
        options = seed, n_sim, marker, time, self._labels(labels), ax
        return predictive.plot_predictive_check(study, self._fit.predictor(), *options)

    def plot_prediction(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any = None,
        horizons: Any = None,
        time: str | None = None,
        alpha: float | None = 0.05,
        seed: Any = None,
        labels: Any = None,
        ax: Any = None,
    ) -> Figure:
        """One subject's visits and trajectory up to the landmark, and their risks after it.

        Parameters
        ----------
        data, surv_data, landmark, time, seed
            As in `predict_risk`, for one subject.
        times, horizons
            Either marks some times, and the curves run to the last. By default they run to the end
            of the fitted follow-up.
        alpha
            The bands have the level 1 - alpha. None leaves them out.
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
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> patient = long[long.id == 2], surv[surv.id == 2]
        >>> figure = res.plot_prediction(*patient, landmark="last", horizons=[2, 5], seed=1)
        """
        predictor, asked = self._fit.predictor("plot_prediction"), self._asked(times, horizons)
        request = data, surv_data, landmark, asked, time, alpha, seed, self._labels(labels), ax
        return patient.plot_subject(predictor, *request)

    def plot_calibration(
        self,
        *,
        landmark: float,
        times: Any,
        alpha: float = 0.05,
        labels: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Observed against predicted incidence, by risk group.

        Parameters
        ----------
        landmark, times
            As in `accuracy`.
        alpha
            The intervals have the level 1 - alpha.
        labels
            Names to show, as in `summary`: `{"age": "Age (years)", 2: "Death", "sex=m": "Men"}`.
        ax
            A matplotlib Axes for each panel, or one Axes whose place the panels share.
        **options
            Others of `accuracy`, such as `cv` or `n_groups`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_calibration(landmark=2, times=5, n_groups=4)
        """
        score = partial(self._scored, "plot_calibration", landmark, times=times, **options)
        return accuracy.plot_calibration(self._labels(labels), score, alpha, ax)

    def plot_roc(
        self,
        *,
        landmark: float,
        times: Any,
        alpha: float = 0.05,
        labels: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Time-dependent ROC curves for each cause, with their areas.

        Parameters
        ----------
        landmark, times
            As in `roc`.
        alpha
            The intervals have the level 1 - alpha.
        labels
            Names to show, as in `summary`: `{"age": "Age (years)", 2: "Death", "sex=m": "Men"}`.
        ax
            A matplotlib Axes for each panel, or one Axes whose place the panels share.
        **options
            Others of `roc`, such as `cv` or `data`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> figure = res.plot_roc(landmark=2, times=[5, 8])
        """
        score = partial(self._scored, "plot_roc", landmark, times=times, **options)
        return accuracy.plot_roc(self._labels(labels), score, alpha, ax)
