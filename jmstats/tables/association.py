"""Parse `association` and tt() into products of features, covariates and functions of time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

from jmstats.cohort.structure import Columns, FeatureChoice, HazardTerm, MarkerStructure
from jmstats.common import limits
from jmstats.common.wording import brief, listed, suggest
from jmstats.errors import JointModelError
from jmstats.formula import SurvivalFormula, as_text, names_used
from jmstats.formula.syntax import Node, parse
from jmstats.formula.terms import expand
from jmstats.submodels.features import FEATURES
from jmstats.tables.feature_options import read_feature

_SHARED = FeatureChoice("shared")


class Modifier(NamedTuple):
    """One variable of a product: a covariate, or a function of time."""

    text: str
    is_timed: bool
    is_full: bool  # whether a factor gets a column for every level

    @property
    def rhs(self) -> str:
        return f"0 + {self.text}" if self.is_full else self.text


class Product(NamedTuple):
    """A term of a formula. It has a coefficient for each product of its modifiers' columns."""

    marker: int | None  # None within tt()
    feature: FeatureChoice | None
    modifiers: tuple[Modifier, ...] = ()
    formula: int | None = None  # the one survival formula that has it, if each cause has its own

    @property
    def name(self) -> str:
        names = [parse(modifier.text).label for modifier in self.modifiers]
        return ":".join([self.feature.label, *names] if self.feature else names)


@dataclass(frozen=True)
class Associations:
    """What the hazards have besides their plain covariates."""

    given: Any  # as it is saved: a list of texts, or a dict of such lists
    is_shared: bool
    products: tuple[Product, ...]  # those of tt() first
    clocks: tuple[str, ...]  # the names that stand for the time in them

    @property
    def names(self) -> tuple[str, ...]:
        """As `Structure.associations`."""
        own = dict.fromkeys(each.name for each in self.products if each.feature)
        return ("shared",) if self.is_shared else tuple(own)

    @property
    def features(self) -> list[FeatureChoice]:
        return [each.feature for each in self.products if each.feature]

    @property
    def modifiers(self) -> list[Modifier]:
        """The covariates, and then the functions of time."""
        found = dict.fromkeys(modifier for each in self.products for modifier in each.modifiers)
        return sorted(found, key=lambda modifier: modifier.is_timed)

    def texts(self, timed: bool) -> list[str]:
        return [modifier.text for modifier in self.modifiers if modifier.is_timed == timed]

    def terms(
        self, markers: Sequence[MarkerStructure], marker_list: bool, columns: Sequence[Columns]
    ) -> tuple[HazardTerm, ...]:
        """Multiply out the products, given the `columns` of each of the `modifiers`."""
        counts, numbered = {False: 0, True: 0}, {}
        for modifier, own in zip(self.modifiers, columns, strict=True):
            numbered[modifier] = list(enumerate(own.labels, counts[modifier.is_timed]))
            counts[modifier.is_timed] += len(own.labels)
        sizes = (math.prod(len(numbered[m]) for m in each.modifiers) for each in self.products)
        remedy = "Use fewer terms in association and tt(), or factors with fewer levels."
        limits.HAZARD_TERMS.check(sum(sizes), "The hazards have", remedy)
        terms: dict[HazardTerm, tuple[int, ...]] = {}
        for each in self.products:
            for term in _multiplied_out(each, numbered, markers):
                if marker_list and each.marker is not None:
                    term = replace(term, label=f"{markers[each.marker].response}.{term.label}")
                own_causes = () if each.formula is None else (each.formula,)
                terms[term] = terms.get(term, ()) + own_causes
        return tuple(replace(term, causes=causes or None) for term, causes in terms.items())


def _multiplied_out(
    own: Product,
    numbered: Mapping[Modifier, list[tuple[int, str]]],
    markers: Sequence[MarkerStructure],
) -> Iterator[HazardTerm]:
    if own.marker is not None and own.feature == _SHARED:
        for effect, label in enumerate(markers[own.marker].random.labels):
            yield HazardTerm(label, own.marker, replace(_SHARED, effect=effect), group="shared")
        return
    # As in R, the first variable changes fastest.
    for backwards in product(*(numbered[modifier] for modifier in reversed(own.modifiers))):
        pairs = list(zip(own.modifiers, reversed(backwards), strict=True))
        labels = [own.feature.label] if own.feature else []
        multipliers = tuple(j for modifier, (j, _) in pairs if not modifier.is_timed)
        functions = tuple(j for modifier, (j, _) in pairs if modifier.is_timed)
        label = ":".join(labels + [label for _, (_, label) in pairs])
        yield HazardTerm(label, own.marker, own.feature, multipliers, functions, group=own.name)


def read_associations(
    association: Any,
    responses: Sequence[str],
    survivals: Sequence[SurvivalFormula],
    clocks: tuple[str, ...],
) -> Associations:
    """Check the argument `association` of markers with these `responses`, and any tt()."""
    given: Any
    if isinstance(association, Mapping):
        given = {key: _as_list(value) for key, value in association.items()}
        by_marker = _by_marker(given, responses)
    else:
        given = _as_list(association)
        by_marker = [given] * len(responses)
    products = [
        own._replace(formula=k if len(survivals) > 1 else None)
        for k, survival in enumerate(survivals)
        for own in _timed_products(survival, clocks)
    ]
    of_markers = [_products(m, texts, clocks) for m, texts in enumerate(by_marker)]
    is_shared = all([each.feature for each in own] == [_SHARED] for own in of_markers)
    products += [] if is_shared else [each for own in of_markers for each in own]
    return Associations(given, is_shared, tuple(products), clocks)


def _unknown(association: Any, hint: str = "") -> JointModelError:
    return JointModelError(
        f"association must be 'shared', None, or one or a list of {listed(FEATURES, 12)}; "
        f"not {brief(association)}.{hint} It may also be a formula such as '~ value + value:sex', "
        "or a dict by marker."
    )


def _as_list(association: Any) -> list[str]:
    if association is None:
        return []
    entries = association if isinstance(association, list | tuple) else [association]
    texts = [as_text(entry) for entry in entries]
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise _unknown(association)
    if len(set(texts)) < len(texts):
        raise JointModelError(f"association={texts} repeats one. Name each once.")
    return list(map(str, texts))


def _by_marker(given: Mapping[Any, list[str]], responses: Sequence[str]) -> list[list[str]]:
    """A key is a response as typed, or a variable that only one of them has."""
    found: dict[int, list[str]] = {}
    for key, texts in given.items():
        squeezed = "".join(key.split()) if isinstance(key, str) else None
        named = [m for m, own in enumerate(responses) if "".join(own.split()) == squeezed]
        named = named or [m for m, own in enumerate(responses) if key in names_used(own)]
        if len(named) != 1 or named[0] in found:
            problem = "names a marker twice" if len(named) == 1 else "does not name one marker"
            hint = suggest(key, responses) if isinstance(key, str) and not named else ""
            raise JointModelError(
                f"The key {brief(key)} of association {problem}.{hint} Use the left sides of "
                f"long_formula, each once: {listed(responses, 12)}."
            )
        found[named[0]] = texts
    return [found.get(m, []) for m in range(len(responses))]


def _right_side(text: str) -> str:
    tree = parse(text)
    if tree.is_operator("~") and len(tree.args) > 1:
        raise JointModelError(
            f"The association {text!r} must have nothing left of `~`. To give each marker its own, "
            f"write association={{{tree.args[0].text!r}: {tree.args[1].text!r}}}."
        )
    return tree.args[0].text if tree.is_operator("~") else text


def _is_feature(node: Node) -> bool:
    return node.kind in ("name", "call") and node.value in ("shared", *FEATURES)


def _products(marker: int, texts: Sequence[str], clocks: Sequence[str]) -> list[Product]:
    if not texts:
        return []
    formula = expand(" + ".join(f"({_right_side(text)})" for text in texts))
    products: list[Product] = []
    for term in formula.terms:
        nodes = [formula.variables[v] for v in term]
        features = [node for node in nodes if _is_feature(node)]
        _check_product(nodes, features, texts)
        feature = _SHARED if features[0].text == "shared" else read_feature(features[0])
        if feature == _SHARED and (len(nodes) > 1 or len(formula.terms) > 1):
            raise JointModelError(
                "'shared' cannot be combined with another association. In a list or a formula, "
                f"each term must have one of {listed(FEATURES, 12)}."
            )
        earlier = [{m.text for m in own.modifiers} for own in products if own.feature == feature]
        others = [node for node in nodes if node not in features]
        own = Product(marker, feature, _modifiers(others, earlier, clocks))
        if any(own.name == other.name for other in products):
            raise JointModelError(f"association has {own.name!r} twice. Name each once.")
        products.append(own)
    return products


def _check_product(nodes: Sequence[Node], features: Sequence[Node], texts: Sequence[str]) -> None:
    typed = ":".join(node.text for node in nodes)
    inside = [n for node in nodes for n in list(node.walk())[1:] if _is_feature(n)]
    if len(features) > 1 or (inside and not features):
        raise JointModelError(
            f"`{typed}` in association is not linear in a marker. A term may have one feature, "
            "times covariates and functions of time, as in value:sex. To transform a marker, do "
            "so on the left of its formula."
        )
    if features:
        return
    hint = suggest(str(nodes[0].value), ("shared", *FEATURES))
    if len(nodes) == 1 and nodes[0].kind == "name" and (hint or typed in texts):
        raise _unknown(texts[0] if len(texts) == 1 else list(texts), hint)
    raise JointModelError(
        f"`{typed}` in association has none of the features {listed(FEATURES, 12)}.{hint} A "
        "covariate's own effect belongs in surv_formula: write value + value:sex here, not "
        "value*sex."
    )


def _modifiers(
    nodes: Sequence[Node], earlier: Sequence[set[str]], clocks: Sequence[str]
) -> tuple[Modifier, ...]:
    """As in R, a factor has contrasts if the rest of its term lies within an `earlier` one."""
    texts = {node.text for node in nodes}
    return tuple(
        Modifier(
            node.text,
            is_timed=any(name in clocks for name in node.values("name")),
            is_full=not any(texts - {node.text} <= other for other in earlier),
        )
        for node in nodes
    )


def _timed_products(survival: SurvivalFormula, clocks: Sequence[str]) -> Iterator[Product]:
    if not survival.timed:
        return
    plain, formula = expand(survival.rhs), expand(" + ".join(f"({t})" for t in survival.timed))
    earlier = [{plain.variables[v].text for v in term} for term in plain.terms]
    for term in formula.terms:
        nodes = [formula.variables[v] for v in term]
        # The baseline hazard holds any function of time alone.
        in_time = {node.text for node in nodes if set(node.values("name")) & set(clocks)}
        if not 0 < len(in_time) < len(nodes):
            clock = clocks[-1] if clocks else "time"
            raise JointModelError(
                f"`{':'.join(node.text for node in nodes)}` in tt() must be a covariate times a "
                f"function of time, as in tt(sex:log({clock})) or tt(sex:ns({clock}, 2)). Write "
                "the product with `:`, and the covariate's own effect outside tt()."
                + ("" if clocks else " Name the time with time=.")
            )
        yield Product(None, None, _modifiers(nodes, [*earlier, in_time], clocks))
        earlier.append({node.text for node in nodes})
