"""Dynamic predictions, and how good they are."""

from __future__ import annotations

from typing import Any

import pandas as pd

from jmstats.prediction import requests
from jmstats.prediction.accuracy import Scored, accuracy_table, roc_table
from jmstats.prediction.inputs import Asked
from jmstats.prediction.validation import predictions_to_score
from jmstats.results.members.base import Members


class Predictions(Members):
    def predict_risk(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any = None,
        horizons: Any = None,
        time: str | None = None,
        alpha: float | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Survival and each cause's cumulative incidence, for subjects event-free at a landmark.

        Nothing after the landmark is used: no visit and no outcome. The exception is start-stop
        rows that begin later, which are followed as a schedule of the time-varying covariates.
        Leave them out to hold the covariates at their values at the landmark.

        Parameters
        ----------
        data, surv_data
            The subjects' visits and covariates, as for the fit. They need no outcome columns. A
            subject without visits needs only a row in `surv_data`; `data` may then be None.
        landmark
            A time; or `"last"`, for each subject's own last visit; or one time for each subject, as
            a column's name, a Series or an array.
        times
            Times from the landmark on, on the scale of `Surv()`. Those beyond the fit's last
            follow-up give NaN, unless every baseline is parametric.
        horizons
            In place of `times`: lengths of time after each subject's landmark.
        time
            The column of visit times, if the model does not know it.
        alpha
            Add 1 - alpha intervals, which carry the uncertainty of the parameters and baselines.
        seed
            For the draws behind the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each subject and time, with the id, `landmark`, `time`, `survival` and `cif1`
            to `cifK`; with `alpha` also `survival_lower`, `survival_upper`, `cif1_lower` and so on.
            A cause that recurs has no `cif`. Its events up to the landmark are used, and
            `recurrences` is the number expected after it, while the subject is alive.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> patient = long[long.id == 2], surv[surv.id == 2]
        >>> print(res.predict_risk(*patient, landmark="last", horizons=[2, 5]).round(2))
           id  landmark   time  survival  cif1  cif2
        0   2      8.83  10.83      0.47   0.0  0.53
        1   2      8.83  13.83      0.37   0.0  0.63
        """
        asked = Asked.read(times, horizons, self._spec)
        return self._fit.predict_risk(data, surv_data, landmark, asked, time, alpha, seed)

    def predict_mean_survival(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        landmark: Any,
        times: Any = None,
        horizons: Any = None,
        time: str | None = None,
        alpha: float | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """The restricted mean time free of events, from a landmark to each of `times`.

        That is the area under the `survival` of `predict_risk`.

        Parameters
        ----------
        data, surv_data, landmark, times, horizons, time, alpha, seed
            As in `predict_risk`.

        Returns
        -------
        pandas.DataFrame
            A row for each subject and time, with the id, `landmark`, `time` and `mean_survival`;
            with `alpha` also `mean_survival_lower` and `mean_survival_upper`.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> patient = long[long.id == 2], surv[surv.id == 2]
        >>> print(res.predict_mean_survival(*patient, landmark=5, horizons=5).round(1))
           id  landmark  time  mean_survival
        0   2       5.0  10.0            3.7
        """
        asked = Asked.read(times, horizons, self._spec)
        return self._fit.predict_risk(data, surv_data, landmark, asked, time, alpha, seed, True)

    def predict_marker(
        self,
        data: Any,
        surv_data: Any = None,
        *,
        times: Any = None,
        horizons: Any = None,
        level: str = "subject",
        landmark: Any = None,
        time: str | None = None,
        alpha: float | None = 0.05,
        scale: str = "response",
        feature: str = "value",
    ) -> pd.DataFrame:
        """The markers' trajectories, on the scale of each formula's response.

        Parameters
        ----------
        data, surv_data, landmark, time
            As in `predict_random_effects`. The population's trajectory needs only the variables
            on the right of the markers' formulas; without an id column each row is a subject.
        times
            Predict every subject at these times. By default, at the rows of `data`, including
            those where the marker is missing.
        horizons
            In place of `times`: lengths of time after each subject's landmark.
        level
            `"subject"` averages over the subject's posterior, and `"population"` over all subjects
            with those covariates. For a normal marker that gives x'β + z'E[b], and x'β.
        alpha
            For 1 - alpha intervals; None leaves them out.
        scale
            `"link"` gives the linear predictor, such as the log odds, and no new measurement.
        feature
            Any that an association can have, such as `"slope"` or `"area(window=2)"`, whether or
            not this model does. As there, it is of the linear predictor, without any offset.

        Returns
        -------
        pandas.DataFrame
            The columns are the id, `marker` (for a list of markers, one after another), `time`,
            `mean`, `mean_lower` and `mean_upper` for the true mean, and `obs_lower` and `obs_upper`
            for a new measurement. An ordinal marker adds `prob.<grade>` for each grade.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> patient = long[long.id == 2], surv[surv.id == 2]
        >>> found = res.predict_marker(*patient, landmark="last", horizons=[0, 2])
        >>> print(found[["time", "mean", "mean_lower", "mean_upper"]].round(1))
           time  mean  mean_lower  mean_upper
        0   8.8   1.6         1.2         2.0
        1  10.8   2.0         1.5         2.5
        """
        asked = self._asked(times, horizons)
        request = data, surv_data, asked, level, landmark, time, alpha, scale, feature
        return requests.predict_marker(self._fit.predictor("predict_marker"), *request)

    def predict_random_effects(
        self, data: Any, surv_data: Any = None, *, landmark: Any = None, time: str | None = None
    ) -> pd.DataFrame:
        """The empirical Bayes estimates of new subjects' random effects.

        Parameters
        ----------
        data, surv_data, time
            As in `predict_risk`.
        landmark
            As there. The estimates are given the visits up to and including it, and survival to it.
            Without one, they are given all that the tables hold: every visit, and the outcome if
            the columns of `Surv()` are there, or else survival to the last visit. So the fitted
            data give `random_effects`.

        Returns
        -------
        pandas.DataFrame
            The posterior means, with any `frailty`, indexed by id.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> patient = long[long.id == 2], surv[surv.id == 2]
        >>> print(res.predict_random_effects(*patient, landmark="last").round(2))
            Intercept  year
        id
        2       -0.48 -0.02
        """
        predictor = self._fit.predictor("predict_random_effects")
        return requests.predict_effects(predictor, data, surv_data, landmark, time)

    def accuracy(
        self,
        *,
        landmark: float,
        times: Any,
        data: Any = None,
        surv_data: Any = None,
        cv: Any = None,
        seed: Any = None,
        time: str | None = None,
        n_groups: int | None = None,
    ) -> pd.DataFrame:
        """Score `predict_risk` on the subjects under observation and event-free at a landmark.

        Parameters
        ----------
        landmark, times, time
            As in `predict_risk`, with one landmark for all and times after it.
        data, surv_data
            New subjects, with their outcomes. By default the fitted ones, which flatters the model.
        cv, seed
            Cross-validate: a number of folds, drawn with `seed`, or each subject's fold, as a
            column's name or a Series indexed by id.
        n_groups
            The risk groups for calibration. By default one for every 40 subjects, from 2 to 10.

        Returns
        -------
        pandas.DataFrame
            The columns `landmark`, `cause`, `time`, `measure`, `group`, `n`, `estimate` and `se`.
            Group 0 is everyone, with the measures auc, brier, null_brier, concordance, mae,
            predicted and observed. The risk groups 1, 2, ... have the last two.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> table = res.accuracy(landmark=2, times=5)
        >>> print(table.estimate[table.measure == "auc"].round(2).tolist())
        [0.89, 0.89]
        """
        request = landmark, times, data, surv_data, cv, seed, time, n_groups
        return accuracy_table(self._scored("accuracy", *request))

    def roc(
        self,
        *,
        landmark: float,
        times: Any,
        data: Any = None,
        surv_data: Any = None,
        cv: Any = None,
        seed: Any = None,
        time: str | None = None,
    ) -> pd.DataFrame:
        """Time-dependent ROC curves of `predict_risk`, whose areas are the AUCs of `accuracy`.

        A case has the cause by the time, and a control is anybody else. Censoring is allowed for by
        inverse probability weights (IPCW).

        Parameters
        ----------
        landmark, times, data, surv_data, cv, seed, time
            As in `accuracy`.

        Returns
        -------
        pandas.DataFrame
            The columns `cause`, `time`, `threshold`, `sensitivity` and `specificity`. A risk at or
            above the threshold is positive, and the thresholds fall from 1.

        Examples
        --------
        >>> import jmstats as jm
        >>> long, surv = jm.datasets.load_pbc()
        >>> formulas = "log(bili) ~ year + sex", "Surv(years, status) ~ age", "~ year | id"
        >>> res = jm.JointModel.from_formula(*formulas, long, surv).fit()
        >>> curve = res.roc(landmark=2, times=5).query("cause == 2")
        >>> print(curve[curve.specificity >= 0.9].tail(1).round(2))
             cause  time  threshold  sensitivity  specificity
        342      2   5.0       0.32         0.74          0.9
        """
        return roc_table(self._scored("roc", landmark, times, data, surv_data, cv, seed, time))

    def _scored(
        self,
        purpose: str,
        landmark: float,
        times: Any,
        data: Any = None,
        surv_data: Any = None,
        cv: Any = None,
        seed: Any = None,
        time: str | None = None,
        n_groups: int | None = None,
    ) -> Scored:
        request = landmark, times, data, surv_data, cv, seed, time, n_groups
        return predictions_to_score(purpose, self._fit.predictor(purpose), self._fit.rows, *request)

    def _asked(self, times: Any, horizons: Any) -> Asked | None:
        """Where both may be left out."""
        return (
            None if times is None and horizons is None else Asked.read(times, horizons, self._spec)
        )
