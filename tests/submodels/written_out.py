"""A joint model with one cause, written out in closed forms and integrated on a dense grid.

The marker is y ~ t + I(t^2) + x2 + locf(dose), with a random intercept and slope. Nothing here uses
the package but for its reported estimates.
"""

from itertools import pairwise

import numpy as np
from scipy import special, stats

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(10)
AXIS = np.linspace(-6, 6, 17)


class Patient:
    """Its features take times (T, 1), and give (T, nodes)."""

    def __init__(self, params, visits, rows, effects):
        self.p, self.visits, self.rows, (self.b0, self.b1) = params, visits, rows, effects
        self.x1, self.x2 = rows["x1"][0], rows["x2"][0]
        self.doses = visits.get("dose", np.zeros(1))
        self.changes = visits["t"][1:][np.diff(self.doses) != 0] if "dose" in visits else []
        self.steps = np.diff(self.doses)[np.diff(self.doses) != 0]
        self.dosed = params.get("long.locf(dose)", 0.0)
        self.a = params["long.Intercept"] + params["long.x2"] * self.x2 + self.b0
        self.b, self.c = params["long.t"] + self.b1, params.get("long.I(t^2)", 0.0)

    def x3(self, t):
        return self.rows["x3"][np.searchsorted(self.rows["time"][:-1], t)]

    def value(self, t, dose=None):
        if dose is None:
            dose = self.doses[0] + sum(
                s * (t > c) for c, s in zip(self.changes, self.steps, strict=True)
            )
        return self.a + self.b * t + self.c * t**2 + self.dosed * dose

    def slope(self, t):
        return self.b + 2 * self.c * t

    def deviation(self, t):
        return self.b0 + self.b1 * t

    def cumulative(self, t):
        taken = sum(s * np.maximum(t - c, 0) for c, s in zip(self.changes, self.steps, strict=True))
        dose = self.doses[0] * t + taken
        return self.a * t + self.b * t**2 / 2 + self.c * t**3 / 3 + self.dosed * dose

    def in_window(self, function, t, window):
        t = np.maximum(t, 1e-9)
        return (function(t) - function(np.maximum(t - window, 0))) / np.minimum(t, window)

    def log_density(self, family, until):
        seen = self.visits["t"] <= until
        t, y = self.visits["t"][seen, None], self.visits["y"][seen, None]
        eta = self.value(t, self.doses[seen, None] if "dose" in self.visits else 0)
        if family == "binomial":
            return (y * eta - np.logaddexp(0, eta)).sum(axis=0)
        if family == "poisson":
            return (y * eta - np.exp(eta) - special.gammaln(y + 1)).sum(axis=0)
        squares = (y - eta) ** 2 / self.p["sigma2"]
        return -(squares + np.log(2 * np.pi * self.p["sigma2"])).sum(axis=0) / 2


class WrittenOut:
    """`terms(patient, t)` gives each term beyond x1, x2 and x3, by its parameter's name."""

    def __init__(self, res, tables, terms, family="gaussian", delays=(0,), knots=()):
        self.res, self.terms, self.family, self.delays, self.knots = (
            res,
            terms,
            family,
            delays,
            knots,
        )
        self.visits, self.rows = (
            {i: {k: v.to_numpy() for k, v in own.items()} for i, own in table.groupby("id")}
            for table in tables
        )
        self.is_cox = "baseline1.shape" not in res.params
        self.jumps = res.baseline_hazard[["time", "hazard"]].to_numpy().T
        self.means = dict(zip(res.random_effects.index, res.random_effects.to_numpy(), strict=True))
        self.spreads = dict(
            zip(self.means, res.random_effects_cov.to_numpy().reshape(-1, 2, 2), strict=True)
        )

    def log_ratio(self, patient, t):
        p, t = patient.p, t[:, None]
        logs = p["cause1.x1"] * patient.x1 + p["cause1.x2"] * patient.x2 + 0 * t * patient.a
        logs += p["cause1.x3"] * patient.x3(t) if "cause1.x3" in p else 0
        return logs + sum(p[name] * own for name, own in self.terms(patient, t).items())

    def log_baseline(self, p, t):
        if self.is_cox:
            return np.log(self.jumps[1, np.abs(self.jumps[0] - t[:, None]).argmin(axis=1)])
        shape = p["baseline1.shape"]
        return p["baseline1.log_scale"] + np.log(shape) + (shape - 1) * np.log(t)

    def hazard(self, patient, start, stop):
        """Summed from start to stop, at each node."""
        if self.is_cox:
            t = self.jumps[0][(self.jumps[0] > start) & (self.jumps[0] <= stop)]
            weights = np.ones(len(t))
        else:
            changes = [c + d for c in (0, *patient.changes) for d in self.delays]
            cuts = [start, stop, *changes, *self.knots, *patient.rows["time"], *4.0 ** -np.r_[:12]]
            cuts = np.unique(np.clip(cuts, start, stop))
            t = np.concatenate([a + (b - a) * (POINTS + 1) / 2 for a, b in pairwise(cuts)] or [[]])
            weights = np.outer(np.diff(cuts) / 2, WEIGHTS).ravel()
        logs = self.log_baseline(patient.p, t)[:, None] + self.log_ratio(patient, t)
        return weights @ np.exp(np.minimum(logs, 300))

    def posterior(self, p, i, until, grid=None):
        """A patient, and the logs of the joint density times the nodes' weights."""
        root = np.linalg.cholesky(self.spreads[i])
        axis = AXIS if grid is None else grid
        effects = self.means[i][:, None] + root @ np.reshape(np.meshgrid(axis, axis), (2, -1))
        patient, covariance = (
            Patient(p, self.visits[i], self.rows[i], effects),
            p.get("cov(Intercept,t)", 0),
        )
        prior = [[p["var(Intercept)"], covariance], [covariance, p["var(t)"]]]
        logs = stats.multivariate_normal.logpdf(effects.T, cov=prior)
        logs += np.log(np.linalg.det(root) * (axis[1] - axis[0]) ** 2)
        entry = self.rows[i].get("entry", [0])[0]
        return patient, logs + patient.log_density(self.family, until) - self.hazard(
            patient, entry, until
        )

    def loglik(self, params):
        p, total = params.to_dict(), 0.0
        for i, rows in self.rows.items():
            end = rows["time"][-1:]
            patient, logs = self.posterior(p, i, end[0])
            if rows["status"][-1]:
                logs = logs + self.log_baseline(p, end) + self.log_ratio(patient, end)[0]
            total += special.logsumexp(logs)
        return total

    def predicted(self, i, landmark, function):
        """The mean of a function of the patient, given what is known at the landmark."""
        whole = self.visits[i]
        self.visits[i] = {name: own[whole["t"] <= landmark] for name, own in whole.items()}
        patient, logs = self.posterior(
            self.res.params.to_dict(), i, landmark, np.linspace(-25, 25, 101)
        )
        self.visits[i] = whole
        return function(patient) @ special.softmax(logs)

    def survival(self, i, landmark, horizon):
        return self.predicted(i, landmark, lambda own: np.exp(-self.hazard(own, landmark, horizon)))
