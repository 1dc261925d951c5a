"""A hash that tells whether two models were fitted to the same outcomes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jmstats.cohort.rows import FollowUp, MarkerRows, is_last
from jmstats.common.arrays import Floats

_Words = NDArray[np.uint64]
_BLOCK = 16_384  # rows, which stay in the cache
_IGNORED_BITS = 24  # of 52, so that rounding error does not count


def mixed(words: _Words) -> _Words:
    """Scramble in place with SplitMix64, after which a sum is a good hash of a multiset."""
    words += np.uint64(0x9E3779B97F4A7C15)
    shifted = np.empty_like(words)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= np.right_shift(words, np.uint64(shift), out=shifted)
        words *= np.uint64(multiplier)
    words ^= np.right_shift(words, np.uint64(31), out=shifted)
    return words


def _hashed(values: Floats) -> _Words:
    words = np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # adding turns -0 into 0
    words += np.uint64(1 << (_IGNORED_BITS - 1))
    words >>= np.uint64(_IGNORED_BITS)
    return mixed(words)


def last_exit(follow_up: FollowUp) -> Floats:
    """Give the end of each subject's follow-up, (n,)."""
    if follow_up.subject is None:
        return follow_up.exit
    return follow_up.exit[is_last(follow_up.subject)]


def fingerprint(markers: Sequence[MarkerRows], follow_up: FollowUp) -> str:
    """Hash each subject's responses, gaps, event times and cause, in any order and any ids."""
    responses = [hash_responses(marker, len(follow_up.cause)) for marker in markers]
    return spelt_out(hash_subjects(hash_outcomes(follow_up), responses))


def hash_outcomes(follow_up: FollowUp) -> _Words:
    """Reduce each subject's follow-up to one word, (n,)."""
    words = mixed(_hashed(last_exit(follow_up)) + follow_up.cause.astype(np.uint64))
    if follow_up.subject is not None and follow_up.entry is not None:
        # A dropped start-stop row leaves a gap, in which the subject is not at risk.
        subject, start, stop = follow_up.subject, follow_up.entry[1:], follow_up.exit[:-1]
        gaps = np.flatnonzero((subject[1:] == subject[:-1]) & (start > stop))
        np.add.at(words, subject[gaps], mixed(_hashed(start[gaps])) ^ _hashed(stop[gaps]))
    if follow_up.last_free is not None:  # an exact time hashes alike, however it is spelt
        inexact = follow_up.last_free < follow_up.exit
        words[inexact] += mixed(~_hashed(follow_up.last_free[inexact]))
    if follow_up.recurs is not None:
        rows = np.flatnonzero(follow_up.recurs)
        owner = rows if follow_up.subject is None else follow_up.subject[rows]
        np.add.at(words, owner, mixed(mixed(_hashed(follow_up.exit[rows]))))
    return words


def hash_responses(marker: MarkerRows, n_subjects: int) -> _Words:
    """Reduce each subject's measurements to one word, (n,). Those of more rows add to it."""
    sums = np.zeros(n_subjects, dtype=np.uint64)
    beside = () if marker.known is None else tuple(marker.known)
    for start in range(0, len(marker.response), _BLOCK):
        rows = slice(start, start + _BLOCK)
        words = _hashed(response := marker.response[rows])
        for known in (each[rows] for each in beside):
            # Trials make a share another datum, and so does a limit that it has reached.
            matters = known == response if len(beside) > 1 else known != 1
            words[matters] = mixed(words[matters] + _hashed(known[matters]))
        np.add.at(sums, marker.subject[rows], words)
    return sums


def hash_subjects(outcomes: _Words, responses: Sequence[_Words]) -> int:
    """Reduce the subjects to one number, to which those of other subjects add."""
    return int(mixed(sum((mixed(sums.copy()) for sums in responses), outcomes)).sum())


def spelt_out(hashed: int) -> str:
    return f"{hashed % 2**64:016x}"
