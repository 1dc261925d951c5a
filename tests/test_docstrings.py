"""Every public function and method names its arguments, and has an example that runs."""

import doctest
import inspect
import re

import matplotlib
import pytest

import jmstats as jm
from jmstats.report.summary import Summary
from jmstats.report.verdicts import ChiSquaredTest, ContrastTest, TermTests

CLASSES = jm.JointModel, jm.JointResults, jm.JointPosterior
CLASSES += Summary, ChiSquaredTest, ContrastTest, TermTests
MEMBERS = [
    getattr(owner, name)
    for owner in (jm, jm.datasets, *CLASSES)
    for name in getattr(owner, "__all__", dir(owner))
    if not name.startswith("_")
]
FUNCTIONS = {
    own.__qualname__: own
    for own in MEMBERS
    if inspect.isroutine(own) and (getattr(own, "__module__", None) or "").startswith("jmstats")
}
POSTERIORS = {}


def test_every_property_is_described():
    properties = [own for own in MEMBERS if isinstance(own, property)]
    assert len(properties) > 30 and len(FUNCTIONS) > 55
    assert [own.fget.__qualname__ for own in properties if not own.__doc__] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_argument_is_named(name):
    section = re.search(
        r"^Parameters\n-+\n(.*?)\n\n\w+\n---", inspect.getdoc(FUNCTIONS[name]), re.S | re.M
    )
    named = (
        re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", section[1], re.M))) if section else []
    )
    assert sorted(named) == sorted(set(inspect.signature(FUNCTIONS[name]).parameters) - {"self"})


@pytest.mark.parametrize("name", ["jmstats", *FUNCTIONS])
def test_the_example_runs(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    def sample_once(model, **options):
        """The examples of a posterior's methods all begin with the same call."""
        key = repr((model.exog_names, options))
        POSTERIORS[key] = POSTERIORS.get(key) or sample(model, **options)
        return POSTERIORS[key]

    sample = jm.JointModel.sample
    monkeypatch.setattr(jm.JointModel, "sample", sample_once)
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(FUNCTIONS.get(name, jm)), {}, name, None, 0
    )
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert result.attempted and not result.failed
