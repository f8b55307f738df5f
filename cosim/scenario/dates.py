"""The dates that a study's profiles cover."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from contextlib import suppress

from cosim.errors import InputError, Problem
from cosim.model.series import Series
from cosim.model.study import Day

# The calendar for shapes that have a year's length and no dates.
_ANY_YEAR = dt.date(2015, 1, 1)


def covered_dates(series: Mapping[str, Series]) -> list[dt.date]:
    """The dates on which every profile has a whole day."""
    varying = [one for one in series.values() if one.varies_by_day]
    dated = [one for one in varying if one.start and not one.any_year]
    if not varying:
        message = "no profile has more than one day"
        fix = 'Give a dated file or a bundled year, such as load = "builtin:residential".'
        raise InputError(Problem(message, fix))
    leading = dated[0] if dated else next((one for one in varying if one.start), None)
    dates = leading.dates() if leading else [_ANY_YEAR + dt.timedelta(n) for n in range(365)]
    dates = [date for date in dates if all(one.day(date, 1) is not None for one in varying)]
    if not dates:
        fix = "To match one by month and day with those of another year, give it any_year = true."
        raise InputError(Problem("the dated profiles have no day in common", fix))
    return dates


def refuse_uncovered(dates: Sequence[dt.date], covered: Sequence[dt.date]) -> None:
    if outside := sorted(set(dates) - set(covered)):
        fix = f"They run from {covered[0]} to {covered[-1]}."
        raise InputError(Problem(f"the profiles do not cover {outside[0]}", fix))


def other_dates(series: Mapping[str, Series], days: Sequence[Day]) -> list[dt.date]:
    """The dates that the profiles cover and a study leaves out."""
    return sorted(set(covered_dates(series)) - {d.date for d in days}) if has_dates(series) else []


def has_dates(series: Mapping[str, Series]) -> bool:
    """Whether some profiles have dates, and all have some in common."""
    if any(one.varies_by_day and one.start for one in series.values()):
        with suppress(InputError):
            return bool(covered_dates(series))
    return False
