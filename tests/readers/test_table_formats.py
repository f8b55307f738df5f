"""Workbooks and Parquet."""

import datetime as dt

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cosim.errors import InputError
from cosim.readers.table import TableOptions, read_profile
from cosim.readers.table.files import formats

VALUES = [0.25, 1.234, 1.0, 0.75]
TIMES = [dt.datetime(2024, 3, 4, hour) for hour in (0, 6, 12, 18)]


@pytest.fixture
def read(tmp_path):
    def read(sheets, **options):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "p.xlsx")
        return read_profile(tmp_path / "p.xlsx", TableOptions(**options))[0]

    return read


@pytest.mark.parametrize(
    ("stamps", "dated"),
    [
        ([[time] for time in TIMES], True),
        ([[time.date(), time.time()] for time in TIMES], True),
        ([[f"04.03.2024 {time:%H:%M}"] for time in TIMES], True),
        ([[45355 + time.hour / 24] for time in TIMES], True),
        ([[time.time()] for time in TIMES], False),
        ([[dt.timedelta(hours=time.hour + 6)] for time in TIMES], False),
        ([[dt.time(6)], [dt.time(12)], [dt.time(18)], [dt.datetime(1900, 1, 1)]], False),
    ],
)
def test_workbook_stamps(read, stamps, dated):
    rows = [[None, *stamp, value] for stamp, value in zip(stamps, VALUES, strict=True)]
    series = read({"Notes": [["Site 7"]], "Data": [["Site 7"], [], *rows]})
    assert series.values.tolist() == [VALUES]
    assert series.start == (dt.date(2024, 3, 4) if dated else None)


def test_sheet_is_chosen_by_name_or_number(read):
    sheets = {"Load": [[1], [2]], "PV": [[3], [4]]}
    assert read(sheets, sheet="pv ").values.tolist() == [[3, 4]]
    assert read(sheets, sheet=2).values.tolist() == [[1, 2]]
    with pytest.raises(InputError, match=r'Set sheet.*"Load", "PV"'):
        read(sheets)
    with pytest.raises(InputError, match='Did you mean "Load"'):
        read(sheets, sheet="Loads")


def test_workbook_rows_are_numbered_as_in_excel(read):
    rows = [[time, value] for time, value in zip(TIMES, [1, None, 3, 4], strict=True)]
    with pytest.raises(InputError, match="row 5: there is no value for 2024-03-04 06:00"):
        read({"Data": [[], [], ["Time", "Load"], *rows]})


def test_workbook_limits(read, monkeypatch):
    monkeypatch.setattr(formats, "_MAX_SHEET_AREA", 50)
    with pytest.raises(InputError, match="reaches to cell AB2"):
        read({"Data": [[1], {"AB": 2}]})
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read({"Data": [[1], [2]]})


def test_parquet_with_a_zone(tmp_path):
    utc = [time - dt.timedelta(hours=1) for time in TIMES]
    times = pa.array(utc, pa.timestamp("ns", "Europe/Berlin"))
    pq.write_table(pa.table({"0": VALUES, "pv": [1, 2, 3, 4], "at": times}), tmp_path / "p.parquet")
    series, warnings = read_profile(tmp_path / "p.parquet", TableOptions(column="0"))
    assert (series.values.tolist(), series.start, warnings) == ([VALUES], dt.date(2024, 3, 4), [])


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"])
def test_damaged_file(tmp_path, start):
    (tmp_path / "p").write_bytes(start + bytes(600))
    with pytest.raises(InputError, match="can't be opened"):
        read_profile(tmp_path / "p", TableOptions())
