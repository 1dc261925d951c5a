"""Write the point that a long fit has reached, a part at a time, and resume from it.

The file is a zip archive of `checkpoint.json` and each cause's log jumps, `cause1.npy` and so on,
in order of time. So it does not depend on how the subjects were partitioned.
"""

from __future__ import annotations

import json
import os
import time
import zipfile
from contextlib import ExitStack
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.common.archive import Pieces, as_path, write_archive
from jmstats.common.arrays import Floats
from jmstats.distributed.likelihood import SplitEvaluation, SplitLikelihood
from jmstats.distributed.parts import Round
from jmstats.distributed.sorting import SortedSubjects
from jmstats.distributed.vectors import Vector
from jmstats.errors import JointModelError
from jmstats.submodels.baselines import split_jumps
from jmstats.submodels.layout import Layout

_DOCUMENT = "checkpoint.json"
_FORMAT = "jmstats-checkpoint-1"
_PATIENCE = 10  # times as long as the last writing took must pass before the next


class Checkpoint:
    """The checkpoint of one model at one path."""

    def __init__(self, path: str | os.PathLike[str], subjects: SortedSubjects, names: list[str]):
        self.path, self.subjects = as_path(path), subjects
        self.identity = {
            "format": _FORMAT,
            "names": names,
            "fingerprint": subjects.fingerprint,
            "event_times": subjects.n_times.sum(axis=0).tolist(),
        }
        self.due, self.llf = -np.inf, np.nan

    def write_if_due(self, state: SplitEvaluation) -> None:
        if state.llf != self.llf and time.monotonic() >= self.due:
            self.write(state)

    def write(self, state: SplitEvaluation) -> None:
        began, subjects = time.monotonic(), self.subjects
        estimates = Layout(subjects.empty).to_user(state.point.parameters)
        document = self.identity | {"params": estimates.tolist(), "llf": state.llf}
        members: dict[str, Any] = {_DOCUMENT: json.dumps(document, indent=1).encode()}
        sizes = subjects.n_times.sum(axis=0).tolist()
        causes = Round(_by_cause, subjects.outlines, state.point, held=len(sizes)).held()
        for k, (size, parts) in enumerate(zip(sizes, causes, strict=True), 1):
            members[f"cause{k}.npy"] = Pieces((size,), np.float64, parts.one_by_one())
        write_archive(self.path, members)
        now = time.monotonic()
        self.due, self.llf = now + _PATIENCE * (now - began), state.llf

    def read(self, likelihood: SplitLikelihood) -> Vector | None:
        """The point to resume from, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                if any(document[key] != value for key, value in self.identity.items()):
                    raise JointModelError(
                        f"{str(self.path)!r} is the checkpoint of another model or of other data. "
                        "Give checkpoint= another path, or delete the file to start afresh."
                    )
                return self._point(archive, np.array(document["params"], float), likelihood)
        except JointModelError:
            raise
        except (zipfile.BadZipFile, LookupError, TypeError, ValueError) as error:
            raise JointModelError(
                f"{str(self.path)!r} is not an intact checkpoint, and is left as it is. Give "
                "checkpoint= another path, or delete the file to start afresh."
            ) from error

    def _point(
        self, archive: zipfile.ZipFile, estimates: Floats, likelihood: SplitLikelihood
    ) -> Vector:
        parameters, outlines = likelihood.layout.from_user(estimates), self.subjects.outlines
        n_times = self.subjects.n_times
        with ExitStack() as stack:
            names = (f"cause{k + 1}.npy" for k in range(n_times.shape[1]))
            files = [stack.enter_context(archive.open(name)) for name in names]
            for file in files:
                np.lib.format.read_magic(file)
                np.lib.format.read_array_header_1_0(file)
            point = outlines.like([])
            for sizes in n_times.tolist():
                pairs = zip(files, sizes, strict=True)
                jumps = [np.frombuffer(file.read(8 * size), count=size) for file, size in pairs]
                # Sent inside a task, which Dask can repeat; scattered data would die with a worker.
                piece = outlines.like([np.concatenate([parameters, *jumps])])
                point.items += Round(_kept, piece, held=1).held()[0].items
        return likelihood.space.vector(parameters, point)


def _by_cause(outline: Cohort, point: Floats) -> tuple[Any, ...]:
    return None, *split_jumps(point, outline).values()


def _kept(point: Floats) -> tuple[None, Floats]:
    return None, point
