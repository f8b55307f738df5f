"""How batteries wear out with cycles and age, and how their capacity fades on the way."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import rainflow
from numpy.typing import ArrayLike

from cosim.model.arrays import Floats
from cosim.model.plan import Battery, with_health
from cosim.model.technology import Technology

# Shallower swings are rounding noise of the schedule.
_SMALLEST_DEPTH = 1e-6
_ROUNDING = 1e-9


@lru_cache(maxsize=64)
def _fit(table: tuple[tuple[float, float], ...]) -> tuple[float, float, float]:
    """u₁, u₂ and u₃ by least squares on ln L. u₀ only shifts u₂, so it is held at one."""
    depth, cycles = np.array(table).T
    columns = np.column_stack([-np.log(depth), np.ones_like(depth), -depth])
    for terms in (3, 2):
        if len(set(depth)) >= terms:
            fitted = np.linalg.lstsq(columns[:, :terms], np.log(cycles))[0]
            if fitted[0] > 0:
                return float(fitted[0]), float(fitted[1]), float(fitted[2:].sum())
    return 1.0, float(np.log(cycles * depth).mean()), 0.0


def cycle_life(depth: float, technology: Technology) -> float:
    """Cycles to the end of life at a depth of discharge x: L = (u₀ ÷ x)^u₁ · exp(u₂ − u₃·x).

    Equation 5 of Babacan et al. (2016), fitted to the technology's table. A table of one point
    gives a fixed lifetime throughput, L ∝ 1 ÷ x.

    Parameters
    ----------
    depth : float
        The depth of discharge x, as a share of the capacity. [above 0, up to 1]
    technology : Technology
        Gives the table `cycle_life`.

    Returns
    -------
    float
        The number of cycles L. [cycles]
    """
    u1, u2, u3 = _fit(technology.cycle_life)
    return math.exp(u2 - u1 * math.log(depth) - u3 * depth)


def count_cycles(soc: ArrayLike) -> list[tuple[float, float]]:
    """Count the cycles of a day that repeats, by the rainflow method.

    Parameters
    ----------
    soc : array_like
        The state of charge through a day, as a share of the capacity. [0 to 1]

    Returns
    -------
    list of (float, float)
        Each depth of discharge, with its number of cycles.
    """
    levels = np.asarray(soc, dtype=np.float64)
    top = int(levels.argmax())
    # From the top round to the top, every cycle closes.
    closed = np.concatenate([levels[top:], levels[: top + 1]])
    return [pair for pair in rainflow.count_cycles(closed.tolist()) if pair[0] > _SMALLEST_DEPTH]


def life_used(soc: ArrayLike, technology: Technology) -> float:
    """The share of cycle life that a day uses: Σ count ÷ L(depth). Babacan et al., equation 6.

    Parameters
    ----------
    soc : array_like
        The state of charge through a day. Divide that of a faded battery by its health. [0 to 1]
    technology : Technology
        Gives the table `cycle_life`.

    Returns
    -------
    float
        The share used, where one is the whole life. [1/day]
    """
    return sum(count / cycle_life(depth, technology) for depth, count in count_cycles(soc))


def life_years(used_per_day: float, technology: Technology, days_per_year: float = 365) -> float:
    """The life of the cells: their cycle life or their calendar life, whichever ends first.

    Parameters
    ----------
    used_per_day : float
        The share of cycle life that a day uses, from `life_used`. [1/day]
    technology : Technology
        Gives the calendar life.
    days_per_year : float
        Days of operation in a year.

    Returns
    -------
    float
        The life. [years]
    """
    return 1 / max(used_per_day * days_per_year, 1 / technology.calendar_years)


def faded_battery(
    battery: Battery, technology: Technology, age_years: float, life_years: float | None = None
) -> Battery:
    """A battery as it is some years after it was bought.

    Its health falls in a straight line from one to the technology's `end_of_life_capacity` over
    the life of its cells, and is one again once they are replaced.

    Parameters
    ----------
    battery : Battery
        The battery, in any state of health.
    technology : Technology
        Its technology, as in `Study.technologies`.
    age_years : float
        The time since it was bought. At the very moment of a replacement, the old cells are
        still in place. [years]
    life_years : float, optional
        How long its cells last at its duty, as in `Solution.economics.batteries`. By default the
        calendar life. [years]

    Returns
    -------
    Battery
        The same battery, with `health` and its window of charge as they are at that age.
    """
    life = technology.calendar_years if life_years is None else life_years
    if not (age_years >= 0 and life > 0):
        raise ValueError("a faded battery needs age_years >= 0 and life_years > 0")
    lives = age_years / life
    worn = min(lives - max(math.ceil(lives - _ROUNDING) - 1, 0), 1.0)
    return with_health(battery, _health(technology, worn))


def health_by_year(
    technology: Technology, life_years: float, years: int, replacements: float = math.inf
) -> Floats:
    """The mean health in each of the years 1 to `years`, by the rule of `faded_battery`.

    Cells that wear out after the last of the `replacements` stay worn out.
    """
    lives = np.arange(years + 1) / life_years
    overdue = np.maximum(lives - (replacements + 1), 0)
    replaced, worn = np.divmod(lives - overdue, 1)
    mean_worn = np.diff((replaced + worn**2 + 2 * overdue) * life_years / 2)
    return np.array([_health(technology, share) for share in mean_worn.tolist()])


def _health(technology: Technology, worn: float) -> float:
    return (1 - worn) + worn * technology.end_of_life_capacity
