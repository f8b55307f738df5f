"""A known series, written in random dialects, reads back the same."""

import contextlib
import datetime as dt
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.errors import InputError
from cosim.readers.table import TableOptions, read_profile

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
DATES = {"%Y-%m-%d": None, "%d.%m.%Y": None, "%d-%b-%y": None, "%d/%m/%y": "dmy", "%m/%d/%Y": "mdy"}
dialects = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r", "\r\n\r\n"]),
        "title": st.sampled_from(
            [[], [["Zähler 7, Süd"], []], [["Meter", "4711"], ["Unit", "kW"]]]
        ),
        "header": st.sampled_from(["Wärme", " WÄRME ", "wärme [kW]"]),
        "date": st.sampled_from(list(DATES)),
        "time": st.sampled_from(["%H:%M", "%H:%M:%S", "%I:%M %p"]),
        "two_columns": st.booleans(),
        "newest_first": st.booleans(),
        "stamps": st.sampled_from(["start", "end"]),
        "quoted": st.booleans(),
    }
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "p.csv"


def write(path, moments, values, dialect):
    """Writes the file and returns the options that a user would give for it."""
    rows = []
    for moment, value in zip(moments, values, strict=True):
        stamp = [moment.strftime(dialect["date"]), moment.strftime(dialect["time"])]
        stamp = stamp if dialect["two_columns"] else [" ".join(stamp)]
        rows.append([*stamp, "7", f"{value:.2f}".replace(".", dialect["decimal"])])
    header = [*["Date", "Time"][: len(stamp)], "Other", dialect["header"]]
    rows = [*dialect["title"], header, *(rows[::-1] if dialect["newest_first"] else rows)]
    mark = dialect["delimiter"]
    lines = [mark.join(f'"{c}"' if dialect["quoted"] or mark in c else c for c in r) for r in rows]
    path.write_bytes(dialect["newline"].join(lines).encode(dialect["encoding"]))
    return TableOptions(column="Wärme", stamps=dialect["stamps"], date_order=DATES[dialect["date"]])


@st.composite
def tables(draw):
    start = draw(st.dates(dt.date(2015, 1, 1), dt.date(2030, 1, 1)) | st.just(dt.date(2024, 2, 28)))
    days, per_day = draw(st.integers(1, 3)), draw(st.sampled_from([12, 24, 48]))
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    values = random.integers(-50_000, 500_000, (days, per_day)) / 100
    dialect = draw(dialects)
    first = dt.datetime.combine(start, dt.time())
    step = dt.timedelta(days=1) / per_day
    moments = [first + (k + (dialect["stamps"] == "end")) * step for k in range(values.size)]
    return start, moments, values, dialect


@seeded
@given(table=tables())
def test_any_dialect_reads_back(path, table):
    start, moments, values, dialect = table
    series, warnings = read_profile(path, write(path, moments, values.flat, dialect))
    assert (series.start, warnings) == (start, [])
    assert np.array_equal(series.values, values)


@settings(seeded, max_examples=60)
@given(table=tables())
def test_without_date_order_it_is_right_or_asks(path, table):
    start, moments, values, dialect = table
    options = write(path, moments, values.flat, dialect).model_copy(update={"date_order": None})
    try:
        series, _ = read_profile(path, options)
    except InputError as error:
        assert "Set date_order" in str(error)
        assert all(moment.day <= 12 for moment in moments)
    else:
        assert series.start == start
        assert np.array_equal(series.values, values)


@settings(seeded, max_examples=60)
@given(table=tables(), at=st.integers(5, 10), copies=st.sampled_from([0, 2]))
def test_a_lost_or_doubled_row_never_passes(path, table, at, copies):
    _, moments, values, dialect = table
    kept = [*range(at), *[at] * copies, *range(at + 1, values.size)]
    options = write(path, [moments[k] for k in kept], values.flat[kept], dialect)
    # Up to 04:00 the fault could be a real clock change.
    if moments[at].hour > 4:
        with pytest.raises(InputError, match=r"row \d+: .*(no value for|repeats row)"):
            read_profile(path, options)


@seeded
@given(
    change=st.sampled_from(
        [
            ("Europe/Berlin", dt.date(2024, 3, 31)),
            ("Europe/London", dt.date(2021, 10, 31)),
            ("Europe/Helsinki", dt.date(2021, 10, 31)),
            ("America/Denver", dt.date(2016, 3, 13)),
            ("America/Denver", dt.date(2005, 10, 30)),
            ("Australia/Adelaide", dt.date(2023, 4, 2)),
        ]
    ),
    minutes=st.sampled_from([15, 30, 60]),
    form=st.sampled_from(["naive", "offset", "utc"]),
    stamps=st.sampled_from(["start", "end"]),
    newest_first=st.booleans(),
)
def test_clock_changes(path, change, minutes, form, stamps, newest_first):
    zone, date = ZoneInfo(change[0]), change[1]
    step = dt.timedelta(minutes=minutes)
    instant = dt.datetime.combine(date, dt.time(), zone).astimezone(dt.UTC)
    lines, by_clock = [], defaultdict(list)
    while (local := instant.astimezone(zone)).date() == date:
        value = len(lines) ** 2
        by_clock[(local.hour * 60 + local.minute) // minutes].append(value)
        stamp = instant + step * (stamps == "end")
        stamp = stamp if form == "utc" else stamp.astimezone(zone)
        lines.append(f"{stamp.replace(tzinfo=None) if form == 'naive' else stamp},{value}")
        instant += step
    path.write_text("\n".join(lines[::-1] if newest_first else lines), encoding="utf-8")
    # Helsinki's hourly end stamps are the same as Berlin's on the old clock: 03:00 twice.
    twin = (change[0], form, stamps, minutes) == ("Europe/Helsinki", "naive", "end", 60)
    options = TableOptions(stamps=stamps, timezone=change[0] if form == "utc" or twin else None)
    series, _ = read_profile(path, options)
    means = [np.mean(group) for group in by_clock.values()]
    expected = np.interp(range(1440 // minutes), list(by_clock), means)
    assert series.start == date
    np.testing.assert_allclose(series.values, [expected])


@seeded
@given(
    cells=st.lists(
        st.sampled_from(
            [
                *',,;;\n\n\n\t "',
                "1",
                "0.5",
                "1,5",
                "1e99",
                "12:00",
                "24:00",
                "2024-06-21",
                "hour",
                "day",
            ]
        ),
        max_size=30,
    )
)
def test_scraps_give_a_message_or_a_usable_series(path, cells):
    path.write_text("".join(cells), encoding="utf-8")
    with contextlib.suppress(InputError):
        series, _ = read_profile(path, TableOptions())
        assert np.isfinite(series.mean_day(24)).all()
