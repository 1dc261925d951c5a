"""Put the model of the events into words: baselines, late entry, inexact times and recurrence."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from jmstats.common.arrays import Floats
from jmstats.inference.record import FitRecord
from jmstats.report.ratios import ratio_words
from jmstats.submodels.exposure import cumulative
from jmstats.submodels.hazard_forms import HazardForm
from jmstats.tables.specification import Specification

_FAR_BACK = 0.1  # the share of the time, or of the cumulative hazard, that precedes all entries
_POPULATION = 'truncation="population"'


def event_model_facts(spec: Specification) -> list[tuple[str, str]]:
    """Nothing for the paper's model."""
    structure, baselines, facts = spec.structure, spec.submodels.baselines, []
    if not all(baseline.is_free for baseline in baselines):
        for k, baseline in enumerate(baselines, 1):
            label = f"Baseline {k}" if len(baselines) > 1 else "Baseline"
            facts += [(label, text) for text in _forms(baseline.forms)]
    if structure.transformation:
        facts.append(("Transformation", ratio_words(structure.transformation).model))
    if structure.recurrent is not None:
        shared = " and shared with the other causes" if len(baselines) > 1 else ""
        facts.append(
            ("Frailty", f"normal, in the log hazard of cause {structure.recurrent}{shared}")
        )
    return facts


def _forms(forms: tuple[HazardForm, ...]) -> list[str]:
    """A line for each stratum, or one for all if they are alike."""
    if not forms:
        return ["unspecified"]
    texts = [form.description + form.layout for form in forms]
    if len(set(texts)) == 1:
        return [texts[0] + (", in each stratum" if len(forms) > 1 else "")]
    return [f"{form.axis.stratum}: {text}" for form, text in zip(forms, texts, strict=True)]


def entry_facts(spec: Specification, record: FitRecord) -> list[tuple[str, str]]:
    """How many entered late, and whom the estimates then describe."""
    facts = [("At risk", "from each subject's entry time")] if spec.delayed_entry else []
    if spec.late_entries:
        whom = "population" if spec.structure.truncation == "population" else "entrants"
        share = spec.late_entries / record.sample.n_subjects
        late = f"{spec.late_entries} subject{'s' * (spec.late_entries > 1)} ({share:.1%})"
        facts.append(("Left truncation", f"{late} entered late; the estimates describe the {whom}"))
    return facts


def event_model_notes(spec: Specification, record: FitRecord) -> list[str]:
    structure = spec.structure
    notes = [*_entry_notes(spec, record), ratio_words(structure.transformation).meaning]
    if structure.recurrent is not None:
        notes.append(
            f"Cause {structure.recurrent} recurs, on a clock that does not restart at an event. "
            "Hazard ratios compare subjects with the same frailty, which is independent of the "
            "other random effects."
        )
    return [note for note in (*notes, _parameters_note(spec, record.posterior is None)) if note]


def _parameters_note(spec: Specification, has_tests: bool) -> str:
    kinds = {type(b.forms[0]): b.forms[0] for b in spec.submodels.baselines if b.forms}
    if not kinds:
        return ""
    words = ratio_words(spec.structure.transformation)
    meanings = (form.meaning.format(rate=words.rate, total=words.total) for form in kinds.values())
    untested = "Its parameters have no z or p, because 0 is no hypothesis of interest for them. "
    note = f"A baseline is at covariates and associations of 0. {untested * has_tests}"
    in_logs = has_tests and any(form.positive for form in kinds.values())
    return note + " ".join(meanings) + " The shape's interval is formed on the log scale." * in_logs


def _entry_notes(spec: Specification, record: FitRecord) -> Iterator[str]:
    if spec.structure.truncation == "population":
        yield from _population_notes(spec, record)
        return
    if spec.late_entries == 0 or not spec.delayed_entry:
        return
    # A file of format 1 has no count, and knows only the earliest entry.
    is_sure = spec.late_entries or record.baselines[0].first_time.min() > 0
    yield (
        f"{'Subjects entered late, so' if is_sure else 'If any subjects entered late,'} the "
        "estimates describe the entrants: the random effects are taken as normal among those who "
        "survived to enter. Where the marker is related to the events, these survivors differ from "
        f"the population at time 0. To describe that population, pass {_POPULATION}."
    )


def _population_notes(spec: Specification, record: FitRecord) -> Iterator[str]:
    if not spec.late_entries:
        yield f"Nobody entered after time 0, so {_POPULATION} changes nothing."
        return
    baselines = spec.submodels.baselines
    free = [k for k, baseline in enumerate(baselines) if baseline.is_free]
    note = (
        f"With {_POPULATION}, the estimates describe the population that the entrants survived "
        "from: the random effects are normal in it, and each subject's likelihood is conditional "
        "on surviving to enter."
    )
    if free:
        first = _entry_times(np.concatenate([record.baselines[k].first_time for k in free]))
        whom = "alive" if len(free) == len(baselines) else f"free of {_causes(free)}"
        note += (
            " An unspecified baseline says nothing of the time before anyone was observed, so "
            f"that population is those {whom} at the first entry, {first}."
        )
    else:
        note += " That population is those alive at time 0."
    yield note

    far = {k: firsts for k in range(len(baselines)) if (firsts := far_entries(spec, record, k))}
    if far:
        first = _entry_times(np.concatenate(list(far.values())))
        yield (
            f"Nobody was observed before the first entry, {first}, so the baseline of "
            f"{_causes(far)} is extrapolated from there back to time 0. The data cannot check "
            "that, and the estimates depend on it. To avoid it, count time from the first entry, "
            'or use baseline="unspecified".'
        )


def far_entries(spec: Specification, record: FitRecord, cause: int) -> list[float]:
    """The first entries of those of a cause's strata whose baselines reach far back before it."""
    baseline, found = spec.submodels.baselines[cause], []
    values = record.estimates[spec.submodels.places.baseline[cause]]
    for form, part in zip(baseline.forms, baseline.parts, strict=True):
        axis = form.axis
        with np.errstate(all="ignore"):
            ends = np.array([axis.first, axis.last])
            before, total = cumulative(form, form.normalised(values[part])[0], ends)[0]
        if axis.first > _FAR_BACK * axis.last or before > _FAR_BACK * total:
            found.append(axis.first)
    return found


def _entry_times(times: Floats) -> str:
    if times.min() == times.max():
        return f"at time {times[0]:.6g}"
    return f"at times from {times.min():.6g} to {times.max():.6g} by stratum"


def _causes(numbers: Iterable[int]) -> str:
    """Name causes that are numbered from 0."""
    texts = [str(k + 1) for k in numbers]
    return f"cause{'s' * (len(texts) > 1)} {', '.join(texts)}"
