"""Layouts, numbers and dates of text tables."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pytest
from pydantic import ValidationError

from cosim.errors import InputError
from cosim.model.series import Series
from cosim.readers.table import TableOptions, read_profile, report
from cosim.scenario.plausibility import unit_warning

DAY = [0.25, 0.5, 1.0, 0.75]
JUNE_21 = dt.date(2024, 6, 21)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return read_profile(tmp_path / "p.csv", TableOptions(**options))

    return read


def rows(template, hours=(0, 6, 12, 18), values=DAY):
    return "".join(
        template.format(
            h=h, v=v, c=str(v).replace(".", ","), n=n, h12=h % 12 or 12, m="AP"[h >= 12]
        )
        + "\n"
        for n, (h, v) in enumerate(zip(hours, values, strict=True), 1)
    )


@pytest.mark.parametrize(
    "text",
    [
        rows("{v}"),
        rows("{c}"),
        rows("{v}\n"),
        rows('"{c}"'),
        "Load of 2024\n\nload\n" + rows("{v}"),
        "0,25\n0,5\n1\n0,75",
        "25%\n50 %\n100%\n75%",
        "0.25, 0.5, 1, 0.75",
        "[0.25 0.5 1 0.75]",
        "load;0,25;0,5;1;0,75",
        "00:00,06:00,12:00,18:00\n0.25,0.5,1,0.75",
        rows("{n},{v}"),
        rows("{n} {c}"),
        ",0\n" + rows("{n},{v}"),
        "Hour,Load\n" + rows("{h},{v}"),
        "Hour,Load\n" + rows("{h},{v}", hours=(6, 12, 18, 24)),
        "minutes|load\n" + rows("{h}|{v}", hours=(0, 360, 720, 1080)),
        "sep=;\nt;load\n" + rows("{h}:00;{c}"),
        "time\tload\n" + rows("{h12}:00 {m}M\t{v}"),
        rows("{h}:00,{v}", hours=(6, 12, 18, 24)),
        rows("{h}:00,{v}", hours=(6, 12, 18, 0)),
        rows("{h}:00,{v}", hours=(18, 12, 6, 0), values=DAY[::-1]),
        "00:00-06:00,0.25\n06:00-12:00,0.5\n12:00-18:00,1\n18:00-24:00,0.75",
    ],
)
def test_undated_day(read, text):
    series, _ = read(text)
    assert series.start is None
    assert series.values.tolist() == [DAY]


@pytest.mark.parametrize(
    "text",
    [
        rows("2024-06-21T{h:02}:00:00.000+02:00,{v}"),
        rows("2024/6/21 {h}:00 {v}"),
        rows("6/21/24 {h12}:00:00 {m}M,{v}"),
        rows("21.06.2024;{h}:00;{c};"),
        rows("21.6.2024 {h}.00;{c}"),
        rows("21-Jun-24 {h}:00,{v}"),
        rows('"Friday, June 21, 2024 {h}:00",{v}'),
        rows("20240621:{h:02}00,{v}"),
        rows("20240621{h:02}00,{v}"),
        "date,time,load\n" + rows("20240621,{h}:00,{v}"),
        "date,time,load\n" + rows("2024-06-21 00:00:00,{h}:00,{v}"),
        "Year,Month,Day,Hour,Minute,GHI\n" + rows("2024,6,21,{h},0,{v}"),
        "date,hour ending,load\n" + rows("2024-06-21,{h},{v}", hours=(6, 12, 18, 24)),
        "date,period,load\n" + rows("2024-06-21,{n},{v}"),
        "id,to,load\n" + rows("A7,2024-06-21 {h}:00,{v}", hours=(6, 12, 18, 24)),
        "no,time,load\n" + rows("{n},2024-06-21 {h}:00,{v}"),
        rows("2024-06-21,{h}:00,{v}", hours=(6, 12, 18, 0)),
        "2024-06-21,0:00,0.25\n,6:00,0.5\n,12:00,1\n,18:00,0.75",
        "2024-06-21,0.25\n" + rows("2024-06-21 {h}:00,{v}", (6, 12, 18), DAY[1:]),
        rows("{h},{v}", hours=(45464, 45464.25, 45464.5, 45464.75)),
        rows("{h},{v}", hours=range(1718928000, 1719014400, 21600)),
        "Meter;4711\nFrom;21.06.2024\n;\nTime;Load\n;kW\n"
        + rows("21.06.2024 {h}:00;{c}")
        + "Total;2,5",
    ],
)
def test_dated_day(read, text):
    series, _ = read(text)
    assert series.start == JUNE_21
    assert series.values.tolist() == [DAY]


@pytest.mark.parametrize("stamp", ["2024-06-21 {h:02}:00:00", "{h}:00:00", "2024-06-21T{h}:00:00"])
@pytest.mark.parametrize("header", ["", "time,load\n"])
def test_whole_numbers_behind_seconds_are_values(read, header, stamp):
    series, _ = read(header + rows(stamp + ",{n}"))
    assert series.values.tolist() == [[1, 2, 3, 4]]


def test_a_row_of_dashes_for_units_is_not_the_header(read):
    series, _ = read("time,load,PV\n-,-,-\n" + rows("{h}:00,9,{v}"), column="PV")
    assert series.values.tolist() == [DAY]


@pytest.mark.parametrize("column", ["PV (kW)", " pv  (KW)", "pv", 3])
def test_column_by_name_or_number(read, column):
    series, warnings = read("Time, Load , PV (kW)\n" + rows("{h}:00,9,{v}"), column=column)
    assert (series.values.tolist(), warnings) == ([DAY], [])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234,5", "−2", "1 000,25", "(3)"], {}, [1234.5, -2, 1000.25, -3]),
        (["1,234.5", "$2", "1'000", "1e-3"], {}, [1234.5, 2, 1000, 0.001]),
        (["1,234", "0,5", "2", "3"], {}, [1.234, 0.5, 2, 3]),
        (["1,234", "987", "2", "3"], {"decimal": "."}, [1234, 987, 2, 3]),
        (["1.234", "987", "2", "3"], {"decimal": ","}, [1234, 987, 2, 3]),
        (["1", "-9999", "3", "4"], {"fill": "linear"}, [1, 2, 3, 4]),
    ],
)
def test_numbers(read, cells, options, expected):
    assert read(rows("{h}:00;{v}", values=cells), **options)[0].values.tolist() == [expected]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("", {}, "no column of numbers"),
        ("t,a,b\n" + rows("{h}:00,1,{v}"), {}, 'Set column = "a" or "b"'),
        ("t,load\n" + rows("{h}:00,{v}"), {"column": "lod"}, 'Did you mean "load"'),
        ("t,a,A\n" + rows("{h}:00,1,{v}"), {"column": "a "}, "Set column = 2 or 3"),
        (rows("{h}:00,{v}"), {"column": 1}, "holds no numbers"),
        (rows("{h}:00,{v}"), {"column": 5}, "no column 5"),
        (rows("{v}"), {"sheet": "a"}, "not a workbook"),
        ("t,load\n" + rows("{h}:00,{c}"), {}, "row 2: the row has 3 cells"),
        (
            rows("{h}:00;{v}", values=["1,234", 1, 2, 3]),
            {},
            'row 1: "1,234" can mean 1234 or 1.234',
        ),
        (rows("{h}:00;{v}", values=["1.234", 1, 2, 3]), {}, "Set decimal"),
        (rows("{h}:00;{v}", values=[0.5, "0,5", 1.5, 3]), {}, 'row 2: "0,5" is not a number'),
        (rows("{h}:00,{v}", values=["x", 1, 2, 3]), {}, 'row 1: "x" is not a number'),
        (rows("{v}", values=[1, "inf", 2, 3]), {}, 'row 2: "inf" is not a number'),
        (rows("{v}", values=["1 kW", "1 MW", 2, 3]), {}, "different units"),
        ("5,3\n9,1\n2,7\n4,4", {}, "decimal comma or two columns"),
        (rows("03/04/2024 {h}:00,{v}"), {}, "row 1: .*3 April 2024 or 4 March 2024.*date_order"),
        (rows("13/04/2024 {h}:00,{v}"), {"date_order": "mdy"}, "month first"),
        ("13/04/2024,1\n04/14/2024,1", {}, 'row 2: .*"13/04/2024" in row 1'),
        (rows("2023-02-29 {h}:00,{v}"), {}, '"2023-02-29" is not a date'),
        (rows("21 Juni 2024 {h}:00,{v}"), {}, "not a date or time in a known form"),
        (rows("2024-06-21,{v}"), {}, "no times of day"),
        ('t,a\n0:00,"1\n' + "1:00,2\n" * 9, {}, "row 2: a cell has no end"),
        ("1\n" * 8759, {}, "8,759 values .* step_minutes"),
        ("1\n" * 30, {"step_minutes": 60}, "don't make whole days"),
        ("1\n" * 5 + "\n" + "1\n" * 18, {}, "row 7: there is no value for position 6"),
        (rows("{h},{v}", (1, 2, 3, 4, 5, 7, 8), [0.5] * 7), {}, "row 6: there is no value"),
    ],
)
def test_refusals_name_the_cause(read, text, options, said):
    with pytest.raises(InputError, match=said):
        read(text, **options)


@pytest.mark.parametrize(("order", "month", "day"), [("dmy", 4, 3), ("mdy", 3, 4)])
def test_date_order(read, order, month, day):
    series, _ = read(rows("03/04/2024 {h}:00,{v}"), date_order=order)
    assert series.start == dt.date(2024, month, day)


@pytest.mark.parametrize(
    ("count", "options", "shape", "warned"),
    [
        (1, {}, (1, 1), False),
        (96, {}, (1, 96), False),
        (25, {}, (1, 25), True),
        (168, {}, (1, 168), True),
        (168, {"step_minutes": 60}, (7, 24), False),
        (8760, {}, (365, 24), False),
        (8784, {}, (366, 24), False),
        (35040, {}, (365, 96), False),
    ],
)
def test_length_of_a_bare_list(read, count, options, shape, warned):
    series, warnings = read("\n".join(map(str, range(count))), **options)
    assert np.array_equal(series.values, np.arange(count).reshape(shape))
    assert bool(warnings) == warned


def test_hour_column_beyond_one_day(read):
    series, _ = read("hour,load\n" + "".join(f"{h},{h / 2}\n" for h in range(48)))
    assert series.values.shape == (2, 24)


def test_month_and_day_without_a_year_serve_any_year(read):
    series, _ = read("month,day,hour,pv\n" + rows("6,21,{h},9") + rows("6,22,{h},{v}"))
    assert series.day(dt.date(2016, 6, 22), 4).tolist() == DAY


def test_limits(read, monkeypatch):
    with pytest.raises(InputError, match="up to 100 years"):
        read(rows("2024-06-21 {h}:00,{v}") + "2124-06-21 0:00,1")
    with pytest.raises(InputError, match="steps, over the limit"):
        read(rows("2024-06-21 0:00:0{n},{v}") + "2026-06-21 0:00,1")
    monkeypatch.setattr(report, "MAX_CELLS", 7)
    with pytest.raises(InputError, match="cells, over the limit"):
        read(rows("{h}:00,{v}"))


@pytest.mark.parametrize(
    "options", [{"column": 0}, {"column": True}, {"timezone": "Berlin"}, {"colum": 1}]
)
def test_bad_options(options):
    with pytest.raises(ValidationError):
        TableOptions(**options)


def test_unit_warning():
    assert unit_warning(Series.of_day([0, 1.3]), "pv") is None
    assert "scale = 0.01" in unit_warning(Series.of_day([0, 98]), "pv")
    assert "normalize" in unit_warning(Series(np.array([[0, -4200], [np.nan, np.nan]])), "pv")


def test_import_stays_light():
    code = "import sys, cosim.readers.table; print({'pandas', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
