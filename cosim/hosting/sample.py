"""OpenDSS's check of some hours of a map that the batch solver made."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from cosim.hosting.case import Case, Hour
from cosim.hosting.search import Capacities
from cosim.model.arrays import Floats
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress

SHARE, FLOOR_KW = 0.02, 5.0
"""Two figures agree if they are within either of these."""
_HOURS = 15


class Agreement(TypedDict):
    figures: int
    agreeing: int
    median_gap: float
    largest_gap_kw: float


def check_sample(
    parcel: Parcel[Case], found: Capacities, pool: Pool, progress: Progress
) -> Agreement:
    """Generation and load in some random hours. A third are those that set a bus's least."""
    random, shape = np.random.default_rng(parcel.content.study.seed), found.kw.shape[:3]
    hours = [Hour(*map(int, random.integers(shape))) for _ in range(_HOURS)]
    for number in range(0, _HOURS, 3):
        own = found.kw[:, :, hours[number].site, number % 2]
        day, step = divmod(int(own.argmin()), own.shape[1])
        hours[number] = hours[number]._replace(day=day, step=step)
    asked = [(hour, found.kw[hour]) for hour in hours]
    progress.stage("Checking a sample in OpenDSS", len(asked))
    exact_kw = np.array(list(progress.each(pool.map(_confirm, parcel, asked))))
    gap_kw = np.abs(exact_kw - [kw for _, kw in asked])
    return {
        "figures": gap_kw.size,
        "agreeing": int((gap_kw <= np.maximum(SHARE * exact_kw, FLOOR_KW)).sum()),
        "median_gap": float(np.median(gap_kw / np.maximum(exact_kw, FLOOR_KW))),
        "largest_gap_kw": float(gap_kw.max()),
    }


def _confirm(case: Case, asked: tuple[Hour, Floats]) -> Floats:
    return case.confirmed(*asked)
