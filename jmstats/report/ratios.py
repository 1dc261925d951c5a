"""What the exponential of an event's coefficient is, which depends on the transformation."""

from __future__ import annotations

from typing import NamedTuple


class RatioWords(NamedTuple):
    """How to speak of exp(coefficient)."""

    heading: str  # of its column
    label: str  # of a plot's axis
    plural: str
    subject: str  # what the coefficients act on, to start a title
    baselines: str  # the title of the baselines' parameters
    rate: str  # what a baseline's form describes,
    total: str  # and its integral over time
    model: str = ""  # the rest is empty for proportional hazards
    meaning: str = ""


_SUSTAINED = "For what changes with time, the difference is one that has held since time 0."


def ratio_words(transformation: float) -> RatioWords:
    """Survival is (1 + ρH)^(-1/ρ), and the coefficients act on log H."""
    if transformation == 0:
        return RatioWords(
            "HR",
            "Hazard ratio",
            "hazard ratios",
            "Hazard",
            "Baseline hazards",
            "hazard",
            "cumulative hazard",
        )
    if transformation == 1:
        return RatioWords(
            "OR",
            "Odds ratio",
            "odds ratios",
            "Odds",
            "Baseline odds",
            "rate of growth of the odds",
            "odds",
            "proportional odds (rho = 1)",
            "OR is the odds ratio of having had the event by any given time, for a difference of "
            f"one unit and given the random effects. {_SUSTAINED}",
        )
    rho = f"{transformation:.10g}"
    return RatioWords(
        "exp(coef)",
        f"exp(coefficient) at ρ = {transformation:g}",
        "values of exp(coef)",
        "Transformed risk",
        "Baseline of the transformed risk",
        "rate of growth of H",
        "H",
        f"logarithmic (rho = {rho})",
        f"exp(coef) is the ratio of H = (S^(-{rho}) - 1) / {rho}, where S is survival to any given "
        "time, for a difference of one unit and given the random effects. It is a ratio neither "
        f"of hazards nor of odds. {_SUSTAINED}",
    )


def abbreviated(ratio: str) -> str:
    """ "OR" for "odds ratio"."""
    return "".join(word[0] for word in ratio.upper().split())
