"""Predictions by a sum over every event time, on a dense grid of the random effects.

It reads only a fit's public results, and knows the columns of `simulate` and their terms.
"""

import warnings
from functools import cache

import numpy as np

import jmstats as jm

TERMS = {
    "Intercept": lambda t, row: np.ones_like(t),
    "t": lambda t, row: t,
    "I(t^2)": lambda t, row: t**2,
    "sqrt(t + 0.1)": lambda t, row: np.sqrt(t + 0.1),
    "x2": lambda t, row: row.x2 + 0 * t,
    "t:x2": lambda t, row: row.x2 * t,
}

# Options of `simulate`, and changes to its formulas.
MODELS = {
    "shared": ({}, {}),
    "one cause": ({"causes": 1}, {}),
    "three causes and effects": ({"causes": 3, "random_effects": 3}, {}),
    "no association": ({}, {"association": None}),
    "uncorrelated": ({}, {"random": "~ t || id"}),
    "two markers": ({"markers": 2}, {"random": ["~ t | id", "~ 1 | id"]}),
    "variance": ({"variance_model": True}, {}),
    "entry": ({"max_entry": 2}, {}),
    "rows and strata": ({"time_varying": True, "strata": 2}, {}),
    "by cause": (
        {"strata": 2},
        {
            "surv_formula": [
                "Surv(time, status) ~ x1 + strata(stratum)",
                "Surv(time, status) ~ x2 + offset(x1 / 2)",
            ]
        },
    ),
    "value": ({"association": "value"}, {"long_formula": "y ~ t * x2 + sqrt(t + 0.1)"}),
    "deviation": ({"association": "deviation", "causes": 1}, {}),
    "value and slope": ({"association": ["value", "slope"]}, {}),
    "value, rows and strata": (
        {"association": "value", "time_varying": True, "strata": 2, "max_entry": 1},
        {},
    ),
    "two values": ({"association": "value", "markers": 2}, {"random": ["~ t | id", "~ 1 | id"]}),
}


@cache
def fitted(name, n=300):
    """A fit of one of `MODELS`, and its two tables."""
    design, changes = MODELS[name]
    long, surv = sim = jm.simulate(n, seed=7, **design)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        model = jm.JointModel.from_formula(**sim.formulas | changes, data=long, surv_data=surv)
        return model.fit(), long, surv


def block(res, prefix):
    return {n.removeprefix(prefix): v for n, v in res.params.items() if n.startswith(prefix)}


class Subject:
    """One subject's posterior given the visits and survival to a landmark, on a grid."""

    def __init__(self, res, visits, rows, landmark, points=None):
        self.res, self.rows, self.landmark = res, rows, landmark
        self.visits, self.labels = visits[visits.t <= landmark], list(res.cov_re.index)
        self.markers = ["y"] if "y" in visits else ["y1", "y2"]
        table = res.baseline_hazard
        self.times = np.unique(table.time)
        # The row in force at each event time.
        entries = rows.entry.to_numpy() if "entry" in rows else np.array([-1.0])
        row = np.searchsorted(entries, self.times, "left")
        self.now = rows.iloc[np.maximum(row - 1, 0)]
        self.past = (self.times > entries[0]) & (self.times <= landmark)
        self.jumps = np.zeros((len(res.causes), len(self.times)))
        for k, own in table.groupby("cause"):
            at = np.searchsorted(self.times, own.time)
            if "stratum" in own and own.stratum.nunique() > 1:
                same = own.stratum.to_numpy() == [f"stratum={s}" for s in self.now.stratum.iloc[at]]
                own, at = own[same], at[same]
            self.jumps[k - 1, at] = own.hazard

        q = len(self.labels)
        centre, root = np.zeros(q), np.linalg.cholesky(res.cov_re)
        for size in (15, 15, 15, points or {1: 201, 2: 61, 3: 27}[q]):
            x = np.linspace(-6.5, 6.5, size)[np.indices([size] * q).reshape(q, -1)]
            x = x[:, (x**2).sum(axis=0) <= 6.5**2]
            self.b = centre[:, None] + root @ x
            self.weight = self._posterior()
            centre = self.mean = self.b @ self.weight
            self.covariance = np.cov(self.b, aweights=self.weight, ddof=0).reshape(q, q)
            root = np.linalg.cholesky(self.covariance + root @ root.T / 30)

    def effect(self, marker, term):
        label = term if marker == "y" else f"{marker}.{term}"
        return self.b[self.labels.index(label)] if label in self.labels else 0 * self.b[0]

    def trajectory(self, marker, t, fixed=True):
        """(times, grid)."""
        row, total = self.rows.iloc[0], 0
        betas = {"Intercept": 0.0} | block(self.res, "long." if marker == "y" else f"{marker}.")
        for term, beta in betas.items():
            total = total + np.outer(TERMS[term](t, row), beta * fixed + self.effect(marker, term))
        return total

    def hazards(self, chosen):
        """(causes, chosen times, grid)."""
        t, now, found = self.times[chosen], self.now[chosen], []
        for k in self.res.causes:
            log = np.zeros((len(t), self.b.shape[1]))
            for name, gamma in block(self.res, f"cause{k}.").items():
                log += gamma * now[[name]].to_numpy()
            if "offset" in self.res.model._spec.surv_formulas[-1] and k == 2:
                log += now[["x1"]].to_numpy() / 2
            for name, alpha in block(self.res, f"assoc{k}.").items():
                marker, _, feature = name.rpartition(".")
                if name in self.labels:
                    log += alpha * self.b[self.labels.index(name)]
                elif feature == "slope":
                    ends = [self.trajectory(marker or "y", t + h) for h in (1e-4, -1e-4)]
                    log += alpha * (ends[0] - ends[1]) / 2e-4
                else:
                    log += alpha * self.trajectory(marker or "y", t, feature == "value")
            found.append(self.jumps[k - 1, chosen, None] * np.exp(log))
        return np.array(found)

    def log_densities(self, marker, t):
        """(visits, grid)."""
        if "scale" in self.labels:
            terms = block(self.res, "scale.").items()
            level = sum(tau * TERMS[term](t, self.rows.iloc[0]) for term, tau in terms)
            variance = np.exp(level[:, None] + self.b[-1])
        else:
            variance = self.res.params["sigma2" if marker == "y" else f"sigma2.{marker}"]
        residual = self.visits[[marker]].to_numpy() - self.trajectory(marker, t)
        return -0.5 * (residual**2 / variance + np.log(variance))

    def _posterior(self):
        log = -0.5 * (self.b * np.linalg.solve(self.res.cov_re, self.b)).sum(axis=0)
        for marker in self.markers:
            log += np.nansum(self.log_densities(marker, self.visits.t.to_numpy()), axis=0)
        log -= self.hazards(self.past).sum(axis=(0, 1))
        weight = np.exp(log - log.max())
        return weight / weight.sum()

    def risks(self, times):
        """(times, 1 + causes): survival, then the incidences."""
        chosen = (self.times > self.landmark) & (self.times <= max(times))
        hazards = self.hazards(chosen)
        total = hazards.sum(axis=0)
        survival = np.exp(-np.cumsum(np.vstack([0 * self.weight, total]), axis=0))
        gains = survival[:-1] * -np.expm1(-total) * hazards / np.maximum(total, 1e-300)
        incidence = np.cumsum(np.pad(gains @ self.weight, ((0, 0), (1, 0))), axis=1)
        curves = np.vstack([survival @ self.weight, incidence])
        return curves[:, np.searchsorted(self.times[chosen], times, "right")].T
