"""R formula text to design matrices."""

from jmstats.formula.design import Design
from jmstats.formula.expression import Expression
from jmstats.formula.kinds import (
    MarkerFormula,
    RandomFormula,
    SurvivalFormula,
    parse_marker,
    parse_random,
    parse_survival,
    parse_variance,
)
from jmstats.formula.objects import as_text
from jmstats.formula.scope import Scope
from jmstats.formula.syntax import names_used

__all__ = [
    "Design",
    "Expression",
    "MarkerFormula",
    "RandomFormula",
    "Scope",
    "SurvivalFormula",
    "as_text",
    "names_used",
    "parse_marker",
    "parse_random",
    "parse_survival",
    "parse_variance",
]
