"""Our posterior against NumPyro's, which samples each subject's random effects too.

The model and its default priors are written out here from the manual, with no code of the package.
"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import jmstats as jm
from benchmarks.tables import number, print_table
from jmstats.inference.mixing import arviz

_NAMES = ["long.Intercept", "long.year", "cause1.age", "assoc1.value", "sigma2"]
_NAMES += ["var(Intercept)", "var(year)", "cov(Intercept,year)"]


def numpyro_check(args: Namespace) -> None:
    """Compare the posterior of some PBC patients with NumPyro's. That must be installed."""
    from scipy import stats

    long, surv = (table[table["id"] <= args.sizes[0]] for table in jm.datasets.load_pbc())
    formulas = "logbili ~ year", "Surv(years, death) ~ age", "~ year | id"
    for baseline in ("weibull", "unspecified"):
        model = jm.JointModel.from_formula(
            *formulas, long, surv, association="value", baseline=baseline
        )
        priors = {"baseline1.log_scale": stats.norm(-6, 3), "baseline1.shape": stats.lognorm(0.5)}
        ours = model.sample(args.draws, priors=priors if baseline == "weibull" else {}, seed=1)
        theirs = _sample(long, surv, ours.priors, baseline == "weibull", args.draws)
        pair = [_summary(each) for each in (ours.to_arviz(), theirs)]
        rows = [{"Parameter": f"`{name}`"} for name in ours.params.index]
        for row, name in zip(rows, ours.params.index, strict=True):
            for figure in ("mean", "sd"):
                (a, error_a), (b, error_b) = (
                    own.loc[name, [figure, f"mcse_{figure}"]] for own in pair
                )
                row |= {f"Our {figure}": number(a, 4), f"Its {figure}": number(b, 4)}
                row[f"z of the {figure}s"] = f"{(a - b) / np.hypot(error_a, error_b):.1f}"
            row["Its R-hat"] = number(pair[1].loc[name, "r_hat"], 4)
        print_table(f"The baseline is {baseline}", rows)


def _summary(draws: Any) -> pd.DataFrame:
    return arviz("This check").summary(draws, round_to="none")


def _numbers(prior: str) -> list[float]:
    """Those of a prior as the summary prints it."""
    return [float(x.split()[-1]) for x in prior.partition("~")[2].partition("(")[2][:-1].split(",")]


def _sample(
    long: pd.DataFrame, surv: pd.DataFrame, priors: Any, is_weibull: bool, draws: int
) -> Any:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws

    numpyro.enable_x64()
    owner = pd.Index(surv["id"]).get_indexer(long["id"])
    year, y = long["year"].to_numpy(), long["logbili"].to_numpy()
    exit, died, age = (surv[name].to_numpy(float) for name in ("years", "death", "age"))
    times, events = np.unique(exit[died > 0], return_counts=True)
    points, weights = np.polynomial.legendre.leggauss(30)

    def default(name: str) -> Any:
        first, second = _numbers(priors[name])
        law = (
            laws.Gamma(first, 1 / second) if "gamma" in priors[name] else laws.Normal(first, second)
        )
        return numpyro.sample(f"quantity of {name}", law)

    def model() -> None:
        centred, slope, on_age, on_value, sigma, *sds = map(default, _NAMES[:7])
        correlation = 2 * numpyro.sample("share", laws.Beta(2, 2)) - 1  # LKJ(2) in two dimensions
        intercept, covariance = centred - slope * year.mean(), correlation * sds[0] * sds[1]
        law = laws.MultivariateNormal(
            jnp.array([intercept, slope]),
            jnp.array([[sds[0] ** 2, covariance], [covariance, sds[1] ** 2]]),
        )
        lines = numpyro.sample("lines", law.expand([len(surv)]))
        numpyro.sample("y", laws.Normal(lines[owner, 0] + lines[owner, 1] * year, sigma), obs=y)
        found = intercept, slope, on_age, on_value, sigma**2, sds[0] ** 2, sds[1] ** 2, covariance
        for name, value in zip(_NAMES, found, strict=True):
            numpyro.deterministic(name, value)

        def relative(t: Any) -> Any:
            return on_age * age[:, None] + on_value * (lines[:, :1] + lines[:, 1:] * t)

        if is_weibull:
            log_scale = numpyro.sample("baseline1.log_scale", laws.Normal(-6, 3))
            shape = numpyro.sample("baseline1.shape", laws.LogNormal(0, 0.5))
            at_exit = log_scale + jnp.log(shape) + (shape - 1) * np.log(exit)
            within = exit[:, None] * ((points + 1) / 2) ** (1 / shape)  # evenly in the baseline
            total = jnp.exp(log_scale + relative(within)) @ (weights / 2) * exit**shape
        else:  # flat in the logs, and so indifferent to a shift, which helps it to mix
            flat = laws.ImproperUniform(laws.constraints.real, (), (len(events),))
            jumps = numpyro.sample("jumps", flat) - on_age * age.mean() - on_value * y.mean() - 4
            at_exit = jumps[np.minimum(np.searchsorted(times, exit), len(times) - 1)]
            total = (jnp.exp(jumps + relative(times)) * (times <= exit[:, None])).sum(axis=1)
        numpyro.factor("events", died @ (at_exit + relative(exit[:, None])[:, 0]) - total.sum())

    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_uniform(radius=0.1))
    chains = numpyro.infer.MCMC(
        kernel,
        num_warmup=1000,
        num_samples=draws,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    chains.run(jax.random.PRNGKey(1))
    found = chains.get_samples(group_by_chain=True)
    return {name: np.asarray(found[name]) for name in priors.index}
