"""Gaps, duplicates, end stamps and clock changes."""

import datetime as dt

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.readers.table import TableOptions, read_profile


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "p.csv").write_text("\n".join(["time,load", *lines]), encoding="utf-8")
        return read_profile(tmp_path / "p.csv", TableOptions(**options))

    return read


def day(date, hours=range(24)):
    """Rows whose value is their hour."""
    return [f"{date} {hour:02}:00,{hour}" for hour in hours]


def without(*missing):
    return [hour for hour in range(24) if hour not in missing]


def test_gaps_and_duplicates_are_named_together_with_their_rows(read):
    lines = ["", *day("2024-06-21", [*without(5, 6), 23])]
    lines[9] = "2024-06-21 10:00,#N/A"
    with pytest.raises(InputError) as caught:
        read(lines)
    assert [(problem.key, problem.message) for problem in caught.value.problems] == [
        ("row 25", "2024-06-21 23:00 repeats row 24"),
        ("row 8", "there are no values from 2024-06-21 05:00 to 2024-06-21 06:00 (2 steps)"),
        ("row 11", "there is no value for 2024-06-21 10:00"),
    ]


@pytest.mark.parametrize(
    ("fill", "expected"), [("linear", [5, 6]), ("previous", [4, 4]), ("zero", [0, 0])]
)
def test_fill(read, fill, expected):
    series, (warning,) = read(day("2024-06-21", without(5, 6)), fill=fill)
    assert series.values[0, 4:8].tolist() == [4, *expected, 7]
    assert "row 7: 2 missing values are filled" in warning


def test_zero_fills_the_nights_that_an_inverter_leaves_out(read):
    series, _ = read(day("2024-06-21", range(6, 20)) + day("2024-06-22", range(6, 20)), fill="zero")
    assert series.values.tolist() == [[0] * 6 + list(range(6, 20)) + [0] * 4] * 2


def test_a_gap_of_over_a_day_is_never_invented(read):
    lines = day("2024-06-20") + day("2024-06-21", range(5)) + day("2024-06-23")
    series, (warning,) = read(lines, fill="linear")
    assert series.dates() == [dt.date(2024, 6, 20), dt.date(2024, 6, 23)]
    assert "only whole days" in warning


@pytest.mark.parametrize(("keep", "expected"), [("mean", 6), ("first", 3), ("last", 9)])
def test_duplicates(read, keep, expected):
    lines = day("2024-06-21")
    lines.insert(4, "2024-06-21 03:00,9")
    assert read(lines, duplicates=keep)[0].values[0, 3] == expected


def test_part_days_and_absent_days_are_left_out_with_a_warning(read):
    lines = day("2024-02-27", range(9, 24)) + day("2024-02-28") + day("2024-03-01")
    series, warnings = read(lines)
    assert series.dates() == [dt.date(2024, 2, 28), dt.date(2024, 3, 1)]
    assert "row 41: there are no values from 2024-02-29 00:00" in warnings[1]


def test_end_stamps(read):
    lines = [*day("2024-06-21", range(1, 24)), "2024-06-22 00:00,24"]
    series, warnings = read(lines, stamps="end")
    assert (series.values.tolist(), warnings) == ([list(range(1, 25))], [])
    guessed, (warning,) = read(lines)
    assert np.array_equal(guessed.values, series.values)
    assert 'stamps = "end"' in warning
    with pytest.raises(InputError, match="no whole day"):
        read(lines, stamps="start")


def test_jitter_is_rounded_but_an_odd_time_is_named(read):
    lines = day("2024-06-21")
    lines[3], lines[4] = "2024-06-21 02:59:58,3", "2024-06-21 04:00:03,4"
    assert read(lines)[0].values.tolist() == [list(range(24))]
    lines[4] = "2024-06-21 04:20,4"
    with pytest.raises(InputError, match="row 6: 2024-06-21 04:20 is off the 60-minute spacing"):
        read(lines)


def test_stamps_in_the_middle_of_the_interval(read):
    series, (warning,) = read([line.replace(":00", ":30") for line in day("2024-06-21")])
    assert series.values.tolist() == [list(range(24))]
    assert "30 minutes into" in warning


@pytest.mark.parametrize(
    ("date", "hour"), [("2024-03-31", 2), ("2024-03-31", 1), ("2024-03-10", 2), ("2024-10-06", 2)]
)
def test_skipped_hour_is_bridged(read, date, hour):
    series, (warning,) = read(day(date, without(hour)))
    assert series.values.tolist() == [list(range(24))]
    assert "clock changes" in warning


@pytest.mark.parametrize(("date", "hour"), [("2024-10-27", 2), ("2024-11-03", 1)])
def test_repeated_hour_is_averaged(read, date, hour):
    lines = day(date)
    lines.insert(hour + 1, f"{date} 0{hour}:00,{hour + 1}")
    assert read(lines)[0].values[0, hour - 1 : hour + 2].tolist() == [
        hour - 1,
        hour + 0.5,
        hour + 1,
    ]


def test_hours_numbered_straight_through_a_clock_change(tmp_path):
    lines = [f"2024-03-31,{hour},{hour}" for hour in range(1, 24)]
    lines += [f"2024-10-27,{hour},{hour}" for hour in range(1, 26)]
    (tmp_path / "p.csv").write_text("\n".join(["date,hour,price", *lines]), encoding="utf-8")
    series, _ = read_profile(tmp_path / "p.csv", TableOptions())
    assert series.values[0].tolist() == [1, 2, 2.5, *range(3, 24)]
    assert series.values[-1].tolist() == [1, 2, 3.5, *range(5, 26)]


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (day("2024-03-24", without(2)), {}),
        (day("2024-03-31", without(14)), {}),
        (day("2024-03-31", without(2, 3)), {}),
        (day("2024-10-20", sorted([*range(24), 2])), {}),
        (day("2024-10-27", sorted([*range(24), 2, 2])), {}),
        (day("2024-03-31", without(2)) + day("2024-10-27"), {}),
        (day("2024-03-31", without(2)), {"timezone": "America/Denver"}),
        ([line.replace(",", "+01:00,") for line in day("2024-03-31", without(2))], {}),
    ],
)
def test_an_ordinary_fault_is_no_clock_change(read, lines, options):
    with pytest.raises(InputError, match=r"no values? f|repeats row"):
        read(lines, **options)


def test_utc_is_converted_on_request_and_warned_of_otherwise(read):
    lines = [line.replace(",", "Z,") for line in day("2024-06-21") + day("2024-06-22")]
    assert "timezone" in read(lines)[1][0]
    series, _ = read(lines, timezone="America/Denver")
    assert series.start == dt.date(2024, 6, 21)
    assert series.values.tolist() == [[*range(6, 24), *range(6)]]
