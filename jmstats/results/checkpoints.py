"""Write the point that a long fit has reached, and resume from it.

The file is a zip archive of `checkpoint.json` and each cause's log jumps, `cause1.npy` and so on,
by stratum and time. So it does not depend on how the subjects were partitioned.
"""

from __future__ import annotations

import json
import os
import time
import zipfile
from typing import Any

import numpy as np

from jmstats.cohort.cohort import Cohort
from jmstats.cohort.structure import Structure
from jmstats.common.archive import as_npy, as_path, write_archive
from jmstats.common.arrays import Floats
from jmstats.errors import JointModelError
from jmstats.submodels.baselines import free_causes, split_jumps
from jmstats.submodels.layout import Layout

_DOCUMENT = "checkpoint.json"
_FORMAT = "jmstats-checkpoint-1"
_PATIENCE = 10  # times as long as the last writing took must pass before the next
_AFRESH = "Give checkpoint= another path, or delete the file to start afresh."


def _event_model(structure: Structure) -> dict[str, Any] | None:
    """What sets a model apart although its parameters' names do not, in JSON types."""
    described = {
        "knots": [[list(axis.knots) for axis in own.axes] for own in structure.baselines],
        "transformation": structure.transformation,
        "population": structure.truncation == "population",
        "recurrent": structure.recurrent,
    }
    return described if any(described.values()) else None


class Checkpoint:
    """The checkpoint of one model at one path."""

    def __init__(self, path: str | os.PathLike[str], cohort: Cohort, fingerprint: str) -> None:
        self.path, self.cohort, self.layout = as_path(path), cohort, Layout(cohort)
        self.sizes = [len(sets.time) for sets in cohort.risk_sets]
        self.identity = {
            "format": _FORMAT,
            "names": self.layout.names,
            "fingerprint": fingerprint,
            "event_times": self.sizes,
            "events": _event_model(cohort.structure),
        }
        self.due = -np.inf

    def write(self, point: Floats, llf: float, *, if_due: bool = False) -> None:
        if if_due and time.monotonic() < self.due:
            return
        began = time.monotonic()
        document = self.identity | {"params": self.layout.to_user(point).tolist(), "llf": llf}
        members = {
            f"cause{k + 1}.npy": as_npy(v) for k, v in split_jumps(point, self.cohort).items()
        }
        write_archive(self.path, {_DOCUMENT: json.dumps(document, indent=1).encode(), **members})
        now = time.monotonic()
        self.due = now + _PATIENCE * (now - began)

    def read(self) -> Floats | None:
        """The point to resume from, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                saved = {"events": None} | document  # as the first release would have written
                if any(saved[key] != value for key, value in self.identity.items()):
                    raise JointModelError(
                        f"{str(self.path)!r} is the checkpoint of another model or of other data. "
                        f"{_AFRESH}"
                    )
                parameters = self.layout.from_user(np.array(document["params"], float))
                jumps = (self._jumps(archive, k) for k in free_causes(self.cohort))
                return np.concatenate([parameters, *jumps])
        except JointModelError:
            raise
        except (zipfile.BadZipFile, LookupError, TypeError, ValueError) as error:
            raise JointModelError(
                f"{str(self.path)!r} is not an intact checkpoint, and is left as it is. {_AFRESH}"
            ) from error

    def _jumps(self, archive: zipfile.ZipFile, cause: int) -> Floats:
        with archive.open(f"cause{cause + 1}.npy") as file:
            np.lib.format.read_magic(file)
            np.lib.format.read_array_header_1_0(file)
            return np.frombuffer(file.read(8 * self.sizes[cause]), count=self.sizes[cause])
