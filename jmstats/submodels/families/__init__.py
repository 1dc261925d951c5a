"""The table of families, and the reading of their names."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from jmstats.cohort.structure import MarkerStructure
from jmstats.common.wording import brief, listed, suggest
from jmstats.errors import JointModelError, warn
from jmstats.submodels.families.base import Family
from jmstats.submodels.families.beta import Beta
from jmstats.submodels.families.binomial import Binomial
from jmstats.submodels.families.censored import Censored
from jmstats.submodels.families.counts import NegativeBinomial, Poisson
from jmstats.submodels.families.gamma import Gamma
from jmstats.submodels.families.normal import Normal
from jmstats.submodels.families.ordinal import Ordinal
from jmstats.submodels.families.student import Student

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Normal,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "ordinal": Ordinal,
    "student": Student,
    "gamma": Gamma,
    "beta": Beta,
}
# As R and its packages spell them, in lower case and without punctuation.
_SPELLINGS = {
    "gaussian": ("normal",),
    "binomial": ("bernoulli", "binary"),
    "negative-binomial": ("negativebinomial", "negbinomial", "negbin", "nbinom2", "nb"),
    "ordinal": ("cumulative",),
    "student": ("studentt", "studentst", "t", "tfamily"),
    "gamma": ("gammafam",),
    "beta": ("betafam", "betafamily", "betar"),
}
_CALL = re.compile(r"\s*(?:\w+::)?([^()]+?)\s*(?:\((.*)\))?\s*", re.DOTALL)
_LINK = re.compile(r"""\s*(?:link\s*=\s*)?(['"]?)([A-Za-z][\w/^]*|1/mu\^2)\1\s*""")


class FamilyChoice(NamedTuple):
    """A key of `FAMILIES`, with its link unless that is the default."""

    name: str = "gaussian"
    link: str | None = None

    @property
    def unit(self) -> type[Family]:
        return FAMILIES[self.name]

    def __str__(self) -> str:
        return self.name if self.link is None else f"{self.name}(link='{self.link}')"


def family_for(marker: MarkerStructure) -> Family:
    family = FAMILIES[marker.family].of(marker)
    return Censored(family) if "lower" in marker.known else family


def read_families(given: Any, n_markers: int) -> tuple[FamilyChoice, ...]:
    """Read `family=`: one for all the markers, or one for each."""
    if not isinstance(given, list | tuple):
        return (_read_family(given),) * n_markers
    if len(given) != n_markers:
        raise JointModelError(
            f"family has {len(given)} entries, but the number of markers is {n_markers}. "
            "Give one for each marker, or one for all."
        )
    return tuple(map(_read_family, given))


def _read_family(text: Any) -> FamilyChoice:
    if not isinstance(text, str) or not (call := _CALL.fullmatch(text)):
        raise JointModelError(
            "family must be a name in quotes, such as 'binomial' or \"binomial(link='probit')\", "
            f"or a list of them, not {brief(text)}."
        )
    word = re.sub(r"[^a-z0-9]", "", call[1].lower())
    name = next((name for name in FAMILIES if word in (name, *_SPELLINGS.get(name, ()))), None)
    if name is None:
        hint = suggest(call[1].lower(), list(FAMILIES))
        if word.startswith(("censored", "tobit")):
            hint = " For a limit of detection, write censored(y, lower=limit) on the left of ~."
        elif word.startswith("quasi"):
            hint = " For counts that vary more than Poisson's, use 'negative-binomial'."
        raise JointModelError(
            f"family={brief(text)} is unknown.{hint} The families are {listed(FAMILIES, 20)}."
        )
    links = FAMILIES[name].links
    if not (call[2] or "").strip():
        if call[1] == "Gamma":
            warn(
                "R's Gamma() has the inverse link by default, but this model has the log link. "
                "Write family='gamma' to accept that."
            )
        return FamilyChoice(name)
    if not (link := _LINK.fullmatch(call[2])):
        raise JointModelError(
            f"In family={brief(text)}, the only argument can be link=, since a family's own "
            f"parameters are estimated. Write family={name!r}."
        )
    if link[2] not in links:
        raise JointModelError(
            f"The {name} family has no link {brief(link[2])}. Use {' or '.join(map(repr, links))}."
        )
    return FamilyChoice(name, None if link[2] == links[0] else link[2])
