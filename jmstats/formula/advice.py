"""What to write for a function that formulas lack.

Names of functions lie close together (rcs and cos, lag and log, cumsum and sum), and a wrong one
fits a wrong model in silence. So a known function gets its equivalent, and any other name gets a
spelling hint only for a plain slip of the fingers.
"""

from __future__ import annotations

from collections.abc import Iterable

_COLUMN = "Compute the column beforehand"
_BY_SUBJECT = f"{_COLUMN}, on rows sorted by time and within each subject, as in"
_GROUPS = "`cut(x, quantile(x, seq(0, 1, length.out = 5)), include.lowest = TRUE)`"
_EQUIVALENTS = {
    "rcs rcspline.eval": "The same curve is `ns(x, knots = quantile(x, c(0.35, 0.65)), "
    "Boundary.knots = quantile(x, c(0.05, 0.95)))` for rcs(x, 4). With 3 knots rms uses the "
    "quantiles 0.1, 0.5 and 0.9, and with 5, its default, 0.05, 0.275, 0.5, 0.725 and 0.95. Of "
    "knots that you list, the outer two are `Boundary.knots`.",
    "Ns": "Write `ns(x, knots = c(2, 4), Boundary.knots = c(1, 8))` for Ns(x, knots = c(1, 2, 4, "
    "8)): the outer two knots are `Boundary.knots`.",
    "nsk naturalSpline nSpline nsp": "`ns(x, df = 3)` is a natural spline too, with other "
    "coefficients. For the same curve, give it the same `knots` and `Boundary.knots`.",
    "bSpline bsp mSpline": "`bs(x, df = 5)`, with the same arguments, gives the same curve.",
    "s te ti t2 lo loess lowess smooth.spline pb ps": "Penalised smooths are not supported. For a "
    "curve of fixed flexibility write `ns(x, 4)`, and for a surface `ns(x, 3) * ns(z, 3)`.",
    "lsp lspline elspline qlspline": "A linear spline is `bs(x, knots = c(2, 4), degree = 1)`, or "
    "`x + pmax(x - 2, 0) + pmax(x - 4, 0)` for the changes of slope.",
    "pol": "Write `poly(x, 2, raw = TRUE)`, with the same degree.",
    "polym": "Write the powers and products, as in `x + z + I(x^2) + x:z + I(z^2)`.",
    "fp bfp": "Powers are not selected for you. Write those chosen, as in `log(x) + I(x^0.5)`.",
    "catg": "Write `factor(x)`.",
    "scored": "`factor(x)` gives the same fit.",
    "asis": "Write `I(x)`.",
    "strat": "Write `strata(x)`, in the survival formula.",
    "cut2 ntile cut_number quantcut qcut xtile": f"Quartile groups are {_GROUPS}; tied values "
    "stay together. For your own limits, write `cut(x, c(-Inf, 2, 4, Inf), right = FALSE)`.",
    "cut_interval cut_width tcut": "Give the limits: `cut(x, c(0, 2, 4, Inf))`.",
    "findInterval": "Write `I(cut(x, c(-Inf, 2, 4, Inf), right = FALSE, labels = FALSE) - 1)` for "
    "findInterval(x, c(2, 4)).",
    "as_factor fct fct_inorder fct_infreq fct_rev fct_reorder fct_relevel reorder Relevel": "List "
    "the levels in the order wanted: `factor(g, levels = c('b', 'a', 'c'))`.",
    "fct_recode fct_collapse fct_other fct_lump fct_lump_n fct_lump_min fct_lump_prop recode "
    "recode_factor case_match revalue mapvalues": "Give each level a label, the same one to merge "
    "levels: `factor(g, levels = c('a', 'b', 'c'), labels = c('A', 'B', 'B'))`.",
    "fct_drop": "Write `droplevels(g)`.",
    "fct_cross paste paste0": "To cross factors, write `interaction(g, h, drop = TRUE)`.",
    "addNA fct_explicit_na fct_na_value_to_level": "Write `ifelse(is.na(g), 'unknown', "
    "as.character(g))`.",
    "case_when fcase switch if fifelse": "Write `ifelse(x < 2, 'low', ifelse(x < 4, 'middle', "
    "'high'))`, with one ifelse() for each case.",
    "coalesce replace_na fcoalesce nafill": "Write `ifelse(is.na(x), 0, x)`, with the value that "
    "is to fill the gaps.",
    "na_if replace": "Write `ifelse(x == 3, NA, x)`, with your own test and value.",
    "is.nan": "NaN and NA are one here. Write `is.na(x)`.",
    "complete.cases": "Write `I(!is.na(x) & !is.na(z))`.",
    "is.element match": "For membership, write `I(x %in% c(1, 2))`.",
    "isTRUE": "Write `I((x > 2) %in% TRUE)`, which is false where the test is missing.",
    "unclass": "Write `as.numeric(factor(g))` for the positions of the levels.",
    "logit": "Write `qlogis(p)`.",
    "expit invlogit inv.logit ilogit": "Write `plogis(x)`.",
    "probit": "Write `qnorm(p)`.",
    "cloglog": "Write `log(-log(1 - p))`.",
    "ln": "Write `log(x)`.",
    "ceil": "Write `ceiling(x)`.",
    "pow power": "Write `I(x^2)`, with your own power.",
    "exp10": "Write `I(10^x)`. formulaic's function of this name gives `I(x^10)`.",
    "std zscore": "For z-scores, write `scale(x)`.",
    "mad": "Write `1.4826 * median(abs(x - median(x)))`.",
    "weighted.mean": "Where no value is missing, write `sum(x * z) / sum(z)` for the weights z.",
    "rowSums rowMeans": "Write the sum, as in `I(x + z)` or `I((x + z) / 2)`.",
    "rep rep_len": "List the constants with `c(1, 1, 2)`. A value for each row belongs in the "
    "table.",
    "seq_len": "Write `1:5`, with your own length.",
    "lag lead shift Lag": f"A formula does not know the order of the rows. {_BY_SUBJECT} "
    "data.groupby('id')['x'].shift(1).",
    "diff": f"{_BY_SUBJECT} data.groupby('id')['x'].diff().",
    **{
        name: f"{_BY_SUBJECT} data.groupby('id')['x'].{name}()."
        for name in ("cumsum", "cumprod", "cummax", "cummin")
    },
    "first last": f"{_BY_SUBJECT} data.groupby('id')['x'].transform('first'), or 'last'.",
    "na.locf fill": f"{_BY_SUBJECT} data.groupby('id')['x'].ffill().",
    "ave tapply": f"{_COLUMN}, as in data.groupby('id')['x'].transform('mean').",
    "rank min_rank dense_rank percent_rank cume_dist ecdf": f"{_COLUMN}, with data['x'].rank() "
    "and its `method` and `pct`.",
    "as.Date difftime ymd dmy mdy": f"{_COLUMN}: pd.to_datetime reads dates, and (end - "
    "start).dt.days gives a duration.",
    "grepl startsWith endsWith str_detect substr substring sub gsub nchar": f"{_COLUMN}, with the "
    "methods of data['g'].str.",
    "value slope": "How a marker enters the hazards is set by association='value', 'slope' or "
    "['value', 'slope'], not in the formula.",
    "area Delta vexpit Dexpit coefs": "It goes in association=, which has area, slope(window=), "
    "value(scale='response') and 'shared', among others.",
    "dns dbs ins ibs": "Derivatives and integrals of splines are not needed: association='slope' "
    "differentiates the marker's formula.",
    "terminal": "Put both events in one status, as in Surv(start, stop, ifelse(death == 1, 2, "
    "recurrence)), and pass recurrent=1. A recurrence at the time of death needs a row of its "
    "own, which ends a little earlier.",
    "tdc tmerge survSplit": "Split the follow-up into rows beforehand, and write "
    "Surv(start, stop, status).",
}
EQUIVALENTS = {name: text for names, text in _EQUIVALENTS.items() for name in names.split()}
# R's own functions that are as near to one of ours as a slip would be.
_NO_SLIPS = ("Cs", "Gamma", "Quantile", "c.factor")
_LONG = 6  # letters. Shorter names differ by one letter too often for that to mean a slip


def advise(name: str, known: Iterable[str]) -> str:
    """A sentence, after a space, on what to write for the function `name`; or "" for none."""
    if name in EQUIVALENTS:
        return f" {EQUIVALENTS[name]}"
    near = [] if name in _NO_SLIPS else [own for own in known if _is_slip(name, own)]
    return f" Did you mean {near[0]!r}?" if len(near) == 1 else ""


def _is_slip(typed: str, meant: str) -> bool:
    """Whether they differ by case and dots, by two letters swapped, or by one in a long name."""
    a, b = ("".join(filter(str.isalnum, name.casefold())) for name in (typed, meant))
    if a == b or min(len(a), len(b)) < 3:
        return a == b and len(a) > 1
    i = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    if a[i : i + 2] == b[i : i + 2][::-1] and a[i + 2 :] == b[i + 2 :]:
        return True
    # A different start or a number at the end makes another function: is.factor, dlogis, scale2.
    if len(b) < _LONG or i < 2 or a[-1].isdigit():
        return False
    return a[i + 1 :] in (b[i:], b[i + 1 :]) or a[i:] == b[i + 1 :]
