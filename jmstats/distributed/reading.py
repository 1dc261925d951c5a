"""The first step of reading Dask frames: from their headers and a survey to the specification."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from jmstats.distributed import frames, visits
from jmstats.distributed.mapping import Mapping, SplitStudy
from jmstats.distributed.outcomes import Findings, Outcomes, distinct_rows
from jmstats.distributed.survey import Surveyor, learning_scope
from jmstats.distributed.tasks import Spread, Staged, active_client, folded, gather, keep, together
from jmstats.errors import JointModelError, issue
from jmstats.formula import Scope
from jmstats.tables.evaluator import Evaluator
from jmstats.tables.event_options import EventOptions
from jmstats.tables.frames import Table
from jmstats.tables.markers import learn_marker
from jmstats.tables.misreads import naming_misreads
from jmstats.tables.reading import check_options, read_tables, specify, table_names
from jmstats.tables.request import parse_request
from jmstats.tables.specification import Specification
from jmstats.tables.subjects import number_subjects
from jmstats.tables.visits import choose_time, timed_visits


def not_on_dask(feature: str, remedy: str = "") -> JointModelError:
    remedy = remedy or "Leave it out, or pass pandas frames (.compute()) to fit in memory."
    return JointModelError(f"{feature} is not available for Dask frames. {remedy}")


class Reading:
    """The arguments of `from_formula`, checked as far as the tables' headers allow."""

    def __init__(self, data: Any, surv_data: Any, arguments: dict[str, Any]) -> None:
        names = (
            "long_formula",
            "surv_formula",
            "random",
            "variance_formula",
            "association",
            "family",
        )
        events = {name: arguments[name] for name in EventOptions().arguments() if name in arguments}
        events |= {name: arguments[name] for name in ("time", "independent_markers")}
        self.request = request = parse_request(*(arguments[name] for name in names), **events)
        self.formulas = [arguments[name] for name in (*names[:2], names[3], "time")]
        self.time, self.missing = arguments["time"], arguments["missing"]
        self.censor, scope = check_options(
            request, arguments["censor"], self.missing, arguments["context"]
        )
        self.data = frames.as_table(data, "data")
        self.surv_data = None if surv_data is None else frames.as_table(surv_data, "surv_data")
        # Only the names count here. A column's type is judged later, with examples from its rows.
        headers = [
            None
            if table is None
            else pd.DataFrame(0.0, frames.without_rows(table).index, table.columns)
            for table in (self.data, self.surv_data)
        ]
        self.long, self.surv = read_tables(request, headers[0], headers[1], self.time, scope)
        self.context: dict[str, Any] = {}
        for evaluator, texts in (
            (self.long, request.long_texts()),
            (self.surv, request.surv_texts()),
        ):
            evaluator.require_names(texts)
            hidden, found = evaluator.table.frame.columns, scope.narrowed(texts).names()
            self.context |= {k: v for k, v in found.items() if k not in hidden or callable(v)}
        self.context = scope.narrowed(request.association.texts(timed=True)).names() | self.context
        if self.time is not None:
            self.long.require_column(self.time, "the column in time=")

    def read(self) -> SplitStudy:
        request, columns = self.request, self.long.table.used
        partitions = frames.partitions(self.data, "data", columns, request.id_name)
        surveyor = Surveyor.of(request, self.time, columns, Scope(self.context))
        unread = self._outcomes(partitions)
        survey, outcomes, roster, *kept = keep(
            surveyor.survey(partitions),
            unread,
            Spread(Outcomes.roster, unread),
            *surveyor.observed(partitions),
        )
        witnesses, seen = gather(survey)[0]
        if not seen:
            self.long.table.require_rows()
        try:
            found: Findings = gather(Spread(getattr, outcomes, "findings"))[0]
        except JointModelError as error:
            if self.surv_data is not None or not re.search(r"\d rows?\b", str(error)):
                raise
            raise JointModelError(f"{error} (A subject's equal rows count as one.)") from None
        issue(found.warnings)
        with found.log.explaining():
            scope, table = learning_scope(surveyor, witnesses, *kept)
            spec = self._specification(scope, table, found)
        del kept, survey

        ends = {name: [e for own in seen for e in own.ranges.get(name, ())] for name in columns}
        ranges = {name: own and [min(own), max(own)] for name, own in ends.items()}
        reader = visits.VisitReader(spec, request, columns, ranges)
        assert scope.whole is not None
        sources = partitions, unread, roster, active_client()
        return Mapping(reader, surveyor, scope.whole.states, seen, outcomes, found).study(*sources)

    def _outcomes(self, partitions: Staged) -> Staged:
        _, names, spare = table_names(self.request, self.time)
        id_name = self.request.id_name
        if self.surv_data is None:
            own = Spread(distinct_rows, [partitions], names, id_name)
            rows: Any = [folded(distinct_rows, own, names, id_name)]
        else:
            names += spare
            rows = together(frames.partitions(self.surv_data, "surv_data", names, id_name))
        options = self.surv.other, Scope(self.context), self.censor, self.missing
        return Spread(Outcomes.read, rows, self.request, names, *options).staged()

    def _specification(self, scope: Scope, witnesses: Table, found: Findings) -> Specification:
        request, long = self.request, Evaluator(witnesses, scope, self.long.other)
        with naming_misreads(witnesses):
            subject = number_subjects(witnesses, request.id_name, quiet=True)[0]
            seen = timed_visits(long, subject, choose_time(request, long, self.time))
            markers = tuple(
                learn_marker(request, m, seen, found.log) for m in range(len(request.markers))
            )
        for kind, names in vars(found.usage).items():
            getattr(scope.usage, kind).update(names)
        if vectors := scope.usage.by_row:
            raise not_on_dask(
                f"`{min(vectors)}`, a variable outside the data,", "Make it a column."
            )
        fields = {"markers": markers, "time_name": seen.time_name, "missing": self.missing}
        durations = witnesses.durations + found.durations
        return specify(request, self.formulas, scope, durations, found.described | fields)
