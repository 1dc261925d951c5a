"""Places along a run of steps of the hazards.

A place counts the steps that have passed. Floats may stop within a step, through which every
cumulative hazard rises linearly; integers never do, and are quicker.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jmstats.common.arrays import Floats, Ints

Places = NDArray[Any]


def are_whole(places: Places) -> bool:
    return places.dtype.kind != "f"


def split(places: Places, n_steps: int) -> tuple[Ints, Floats]:
    """The step that each place lies in, and the share of it that has passed."""
    step = np.minimum(places.astype(np.intp), n_steps - 1)
    return step, places - step


def among(steps: Ints, places: Places, origin: Ints | int = 0) -> Places:
    """Turn places, counted from `origin`, into places among some of the ascending `steps`."""
    if are_whole(places):
        return np.searchsorted(steps, origin + places)
    whole = places.astype(np.intp)
    passed = np.searchsorted(steps, origin + whole)
    within = steps.take(passed, mode="clip") == origin + whole if len(steps) else False
    return np.asarray(passed + within * (places - whole))


def read(running: Floats, places: Places) -> Floats:
    """Look up running sums (C, steps + 1): (C, *places.shape)."""
    if are_whole(places):
        return running.take(places, 1)
    step, share = split(places, running.shape[1] - 1)
    before, after = running.take(step, 1), running.take(step + 1, 1)
    # Rounding must not carry a sum past the step's end, or a later rise would be negative.
    return np.asarray(np.minimum(before + share * (after - before), np.maximum(before, after)))
