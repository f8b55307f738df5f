"""Known values, written in publishers' layouts, read back; and each remedy, followed."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from cosim.errors import InputError
from cosim.model.series import Series
from cosim.readers.table import TableOptions, read_stamped
from cosim.readers.table.files import formats
from cosim.readers.table.units import find_unit
from profile_reading import read_as

SUN = np.round(0.8 * np.sin(np.pi * (np.arange(24) - 5).clip(0, 14) / 14), 3)
NEW_YORK, BERLIN = "America/New_York", "Europe/Berlin"


@pytest.fixture
def read(tmp_path):
    def read(name, lines, **keys):
        (tmp_path / "p.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_as(name, tmp_path / "p.csv", **keys)

    return read


def moments(start, zone="UTC", days=3, step="60min"):
    first = pd.Timestamp(start, tz=zone)
    return pd.date_range(first, first + pd.DateOffset(days=days), freq=step, inclusive="left")


def level(t):
    """A value that tells the wall-clock time that it belongs to."""
    return 20 + t.day + t.hour + t.minute / 60


def utc(t):
    return t.tz_convert("UTC")


def later(t, minutes):
    return t + pd.Timedelta(minutes=minutes)


def repeated(t):
    return "Y" if t.fold else "N"


def ordinal(t, minutes):
    return int((t - t.normalize()).total_seconds() / 60 / minutes) + 1


# The header; a row for the time t and the value v; the zone; the step; the keys; the unit's worth.
LAYOUTS = {
    "pjm": (
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,total_lmp_da,is_current",
        lambda t, v: f"{utc(t):%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},1,RTO,{v},True\n"
        f"{utc(t):%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},7,AEP,9,True",
        NEW_YORK, 60,
        {"column": "total_lmp_da", "where": {"pnode_id": 1}, "unit": "$/MWh", "date_order": "mdy"},
        1e-3,
    ),
    "ercot-real-time": (
        "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,Price,DSTFlag",
        lambda t, v: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1},HB_WEST,{v},{repeated(t)}",
        "America/Chicago", 15, {"unit": "$/MWh", "date_order": "mdy"}, 1e-3,
    ),
    "ercot-day-ahead": (
        "DeliveryDate,HourEnding,SettlementPoint,Price,DSTFlag",
        lambda t, v: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,HB_WEST, {v},{repeated(t)}",
        "America/Chicago", 60, {"unit": "$/MWh", "date_order": "mdy"}, 1e-3,
    ),
    "caiso": (
        "INTERVALSTARTTIME_GMT,OPR_DT,OPR_HR,MW",
        lambda t, v: f"{utc(t):%FT%T}-00:00,{t:%F},{25 if t.fold else t.hour + 1},{v}",
        "America/Los_Angeles", 60, {"unit": "$/MWh"}, 1e-3,
    ),
    "nyiso": (
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)"',
        lambda t, v: f'"{t:%m/%d/%Y %H:%M}","N.Y.C.",61761,{v}\n'
        f'"{t:%m/%d/%Y %H:%M}","WEST",61752,1',
        NEW_YORK, 60, {"column": "LBMP", "where": {"Name": "N.Y.C."}, "date_order": "mdy"}, 1e-3,
    ),
    "aemo": (
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        lambda t, v: f"SA1,{later(t, 30):%Y/%m/%d %H:%M:%S},1379.47,{v},TRADE",
        "Australia/Brisbane", 30, {"column": "RRP", "unit": "AUD/MWh"}, 1e-3,
    ),
    "entsoe-utc": (
        '"MTU (UTC)","Area","Day-ahead Price (EUR/MWh)"',
        lambda t, v: f'"{utc(t):%d/%m/%Y %T} - {later(utc(t), 15):%d/%m/%Y %T}","BZN|FR","{v}"',
        BERLIN, 15, {"timezone": BERLIN}, 1e-3,
    ),
    "entsoe-for-finland": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]"',
        lambda t, v: f'"{t.tz_convert(BERLIN):%d.%m.%Y %T (%Z)} - 01.01.2030 00:00","{v}"',
        "Europe/Helsinki", 60, {"timezone": "Europe/Helsinki"}, 1e-3,
    ),
    "smard": (
        "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh] Originalauflösungen;Polen [€/MWh]",
        lambda t, v: f"{t:%d.%m.%Y %H:%M};{later(t, 60):%d.%m.%Y %H:%M};{v:.0f},00;-",
        BERLIN, 60, {}, 1e-3,
    ),
    "energinet": (
        "HourUTC;HourDK;PriceArea;SpotPrice (øre/kWh)",
        lambda t, v: f"{utc(t):%F %H:%M};{t:%F %H:%M};DK1;{v}",
        "Europe/Copenhagen", 60, {}, 1e-2,
    ),
    "octopus-agile": (
        "valid_from,valid_to,Unit rate (p/kWh)",
        lambda t, v: f"{utc(t):%FT%TZ},{later(utc(t), 30):%FT%TZ},{v}",
        "Europe/London", 30, {"timezone": "Europe/London"}, 1e-2,
    ),
    "settlement-periods": (
        "Settlement Date,Settlement Period,Price (£/MWh)",
        lambda t, v: f"{t:%F},{ordinal(t, 30)},{v}",
        "Europe/London", 30, {"timezone": "Europe/London"}, 1e-3,
    ),
    "octopus-meter": (
        "Consumption (kWh), Start, End",
        lambda t, v: f"{v}, {t.isoformat()}, {later(t, 30).isoformat()}",
        "Europe/London", 30, {}, 2,
    ),
    "green-button": (
        "Name,A CUSTOMER\nAccount Number,1234\n\n"
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, v: f"Electric usage,{t:%F},{t:%H:%M},{later(t, 14):%H:%M},{v},kWh,$0.15,",
        "America/Los_Angeles", 15, {"column": "USAGE"}, 4,
    ),
    "meter-types": (
        "Read Value,Read Type,Read Date and End Time",
        lambda t, v: f"{v},Active Import Interval (kWh),{later(t, 30):%d-%m-%Y %H:%M}",
        "Europe/London", 30, {"timezone": "Europe/London"}, 2,
    ),
    "a-title-for-each-day": (
        "Detailed Usage",
        lambda t, v: f'"Data for period starting: {t:%F}"\nPeriod,Usage (kilowatt-hours)\n'
        * (t.hour + t.minute == 0) + f'"{t:%F %T} to {later(t, 15):%F %T}","{v}"',
        "America/Los_Angeles", 15, {}, 4,
    ),
    "local-beside-unmarked": (
        "time,local_time,kW", lambda t, v: f"{utc(t):%F %T},{t:%F %T},{v}", BERLIN, 60, {}, 1,
    ),
    "ranges": (
        "Date,From - To,kW", lambda t, v: f"{t:%F},{t.hour} - {t.hour + 1},{v}", BERLIN, 60, {}, 1,
    ),
    "units-row": (
        "Time,Feeder 7\n,MW", lambda t, v: f"{t:%d-%b-%y %T},{v}", BERLIN, 60, {}, 1000,
    ),
    "unmarked-zone": (
        "time,price", lambda t, v: f"{t.tz_convert(NEW_YORK):%F %T},{v}", "America/Chicago", 60,
        {"file_timezone": NEW_YORK, "timezone": "America/Chicago"}, 1,
    ),
}  # fmt: skip


@pytest.mark.parametrize("season", ["spring", "autumn"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_across_a_clock_change(read, layout, season):
    header, row, zone, minutes, keys, worth = LAYOUTS[layout]
    starts = ("2024-03-09", "2024-11-02") if "America" in zone else ("2024-03-30", "2024-10-26")
    times = moments(starts[season == "autumn"], zone, step=f"{minutes}min")
    series, _ = read("any", [header, *(row(t, level(t)) for t in times)], **keys)
    clock = pd.date_range(times[0].date(), periods=3 * 1440 // minutes, freq=f"{minutes}min")
    assert series.start == times[0].date()
    np.testing.assert_allclose(series.values.ravel(), [level(t) * worth for t in clock])


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        *[("Price [EUR/MWh]", 1e-3), ("price_eur_per_mwh", 1e-3), ("Preis in ct/kWh", 1e-2)],
        *[("price_usd_mwh", 1e-3), ("Price per MWh", 1e-3), ("¢/kWh", 1e-2), ("SEK/kWh", 1)],
        *[("gCO2eq/kWh", 1e-3), ("AC power (W)", 1e-3), ("load_mw", 1e3), ("W/kWp", 1e-3)],
        *[
            ("PV W", None),
            ("Roof 5 kW", None),
            ("kW/Hz", None),
            ("flow", None),
            ("kvarh", 1),
            ("Feeder 12 MW", 1e3),
            ("Meter 1 kWh", 1),
            ("Solar 5 MW", None),
            ("Output of a 2.5 MW turbine", None),
            ("Phase A", None),
        ],
    ],
)
def test_units_in_headers(header, factor):
    unit = find_unit(header)
    assert (unit and unit.factor) == pytest.approx(factor)


def sunny(form, factor=1, times=None):
    return [form.format(t=t, u=utc(t), v=SUN[t.hour] * factor) for t in times or [*JUNE]]


JUNE = moments("2024-06-20", NEW_YORK)


@pytest.mark.parametrize(
    ("name", "lines", "said", "keys"),
    [
        ("pv", ["t,P (kW)", *sunny("{t:%F %T},{v}", 5)], "Set rated_kw", {"rated_kw": 5}),
        ("pv", ["t,P (W)", *sunny("{t:%F %T},{v}", 5000)], "Set rated_kw", {"rated_kw": 5}),
        ("pv", ["t,P", *sunny("{t:%F %T},{v}", 5000)], 'unit = "W"', {"rated_kw": 5, "unit": "W"}),
        ("pv", ["t,P", *sunny("{t:%F %T},{v}", 100)], "scale = 0.01", {"scale": 0.01}),
        ("pv", ["t,P (W)", *sunny("{t:%F %T},{v}", -1000)], "scale = -1", {"scale": -1}),
        ("load", ["t,MW", *sunny("{t:%F %T},{v}", 9)], "or else rated_kw", {"rated_kw": 9000}),
        ("pv", ["t,P", *sunny("{u:%FT%TZ},{v}")], "set timezone", {"timezone": NEW_YORK}),
        (
            "pv", ["t,P", *sunny("{u:%F %T},{v}")], 'file_timezone = "UTC"',
            {"timezone": NEW_YORK, "file_timezone": "UTC"},
        ),
        ("price", ["t,p", *sunny("{t:%F %T},{v}", 1000)], '"EUR/MWh"', {"unit": "EUR/MWh"}),
        ("price", ["t,p", *sunny("{t:%F %T},{v}", 100)], '"ct/kWh"', {"unit": "ct/kWh"}),
    ],
)  # fmt: skip
def test_following_a_warning_gives_the_right_values(read, name, lines, said, keys):
    assert said in read(name, lines)[1]
    series, warnings = read(name, lines, **keys)
    np.testing.assert_allclose(series.day(dt.date(2024, 6, 21), 24), SUN)
    assert said not in warnings


def test_a_markup_on_a_price_per_mwh_is_warned_of(read):
    lines = ["t,EUR/MWh", *sunny("{t:%F %T},{v}", 1000)]
    assert "Set unit" in read("price", lines, scale=1.2)[1]
    np.testing.assert_allclose(
        read("price", lines, scale=1.2, unit="EUR/MWh")[0].values[0], SUN * 1.2
    )


def test_the_capacity_among_a_model_s_parameters(read):
    above = ["# Units: electricity in kW", '# {"params": {"lat": "40.7", "capacity": "200"}}']
    series, _ = read("pv", [*above, "time,electricity", *sunny("{t:%F %T},{v}", 200)])
    np.testing.assert_allclose(series.values[0], SUN)


@pytest.mark.parametrize("unit", ["MW", "MWh", "%"])
def test_a_multiplier_under_a_unit_stays_as_it_is(read, unit):
    series, said = read("pv", [f"t,PV ({unit})", *sunny("{t:%F %T},{v}")])
    np.testing.assert_allclose(series.values[0], SUN)
    assert "used as it stands" in said


def test_pvgis_hourly_is_utc_and_per_kw_installed(read):
    above = [
        "Latitude (decimal degrees):\t40.7",
        "Nominal power of the PV system (c-Si) (kWp):\t4.0",
    ]
    rows = sunny("{u:%Y%m%d:%H}10,{v},3.5", 4000)
    lines = [*above, "time,P,T2m", *rows, "", "P: PV system power (W)"]
    np.testing.assert_allclose(
        read("pv", lines, column="P", timezone=NEW_YORK)[0].values, [SUN] * 3
    )


def test_whole_days_of_utc_are_not_taken_for_end_stamps_in_berlin(read):
    rows = [f"{t:%FT%TZ},{t.hour}" for t in moments("2024-01-20")]
    assert read("any", rows, timezone=BERLIN)[0].values[0].tolist() == [23, *range(23)]


def test_hours_of_utc_straddle_those_of_india(read):
    rows = [f"{t:%FT%TZ},{t.hour}" for t in moments("2024-01-20")]
    day = read("any", rows, timezone="Asia/Kolkata")[0].day(dt.date(2024, 1, 21), 48)
    assert day[11:15].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("ends", [False, True])
def test_a_step_that_changes_keeps_the_energy(read, ends):
    rows = [f"{later(t, 30 * ends):%F %T},3" for t in moments("2024-06-20", days=1, step="30min")]
    rows += [f"{later(t, 5 * ends):%F %T},1" for t in moments("2024-06-21", days=1, step="5min")]
    np.testing.assert_allclose(read("any", ["t,kWh", *rows])[0].values, [[6] * 288, [12] * 288])


@pytest.mark.parametrize(
    "labels",
    [
        [f"{(h + 1) % 24}:00" for h in range(24)],
        [f"{h:02}:00-{h + 1:02}:00" for h in range(24)],
        [f"HE{h + 1}" for h in range(24)],
        [f"{h + 1}" for h in range(25)],
    ],
)
def test_a_day_to_a_row_for_several_meters(read, labels):
    cells = ",".join(map(str, SUN)) + "," * (len(labels) - 24)
    lines = [f"Customer,Postcode,Category,date,{','.join(labels)},Quality"]
    for day in (20, 21):
        lines += [f"1,2076,GG,{day}/06/2024,{cells},", f"1,2076,GC,{day}/06/2024,{'1,' * 24}"]
    with pytest.raises(InputError, match=r'where = \{ Category = "GG" \}'):
        read("pv", lines)
    np.testing.assert_allclose(read("pv", lines, where={"Category": "GG"})[0].values, [SUN] * 2)
    with pytest.raises(InputError, match='Did you mean "GG"'):
        read("pv", lines, where={"Category": "GGG"})


@pytest.mark.parametrize(
    "form", ["%m/%d %H:%M", "%d.%m. %H:%M", '"%b %d, %I:%M %p"', "%d-%b,%H:%M"]
)
def test_stamps_without_a_year(read, form):
    series, _ = read("any", [f"{t.strftime(form)},{level(t)}" for t in JUNE])
    assert series.day(dt.date(2031, 6, 21), 24).tolist() == [41 + hour for hour in range(24)]


def test_a_day_to_a_row_that_leaves_out_the_night(read):
    hours = range(18, 5, -1)
    lines = ["Date," + ",".join(f"{hour}:00" for hour in hours)]
    lines += [f"2024-06-{day}," + ",".join(str(SUN[hour]) for hour in hours) for day in (20, 21)]
    with pytest.raises(InputError, match=r'"zero" .for the nights'):
        read("pv", lines)
    np.testing.assert_allclose(read("pv", lines, fill="zero")[0].values, [SUN] * 2)


def test_a_historian_s_tags_are_not_mixed(read):
    seconds = np.cumsum(np.random.default_rng(1).integers(60, 1500, 400)).tolist()
    start = pd.Timestamp("2024-06-20")
    rows = [f"{'AB'[n % 2]},{start + pd.Timedelta(seconds=s)},{s}" for n, s in enumerate(seconds)]
    with pytest.raises(InputError, match=r'where = \{ Tag = "A" \}'):
        read("any", ["Tag,Time,Value", *rows], fill="linear")
    series, _ = read("any", ["Tag,Time,Value", *rows], fill="linear", where={"Tag": "B"})
    # The value is the time, so its mean over an hour is the middle of that hour.
    middles = 86400 + 1800 + 3600 * np.arange(24)
    np.testing.assert_allclose(series.day(dt.date(2024, 6, 21), 24), middles)


def test_a_register_keeps_its_energy_over_a_gap(read):
    times = moments("2024-06-20", step="30min")
    rows = [f"{t:%F %T},{'Bad' if n in (7, 8) else 5000 + 400 * n}" for n, t in enumerate(times)]
    series, _ = read("load", ["t,Wh", *rows], cumulative=True, fill="linear")
    np.testing.assert_allclose(series.values, 0.8)


def test_null_readings_of_nem12_are_gaps(read):
    day = ",".join(["0.5"] * 4 + ["0"] * 2 + ["0.5"] * 42)
    lines = ["100,NEM12,202406220000,A,B", "200,NMI1,E1,E1,E1,N1,S1,kWh,30,"]
    lines += [f"300,20240621,{day},V,,,", "400,1,4,A,,", "400,5,6,N,,", "400,7,48,A,,", "900"]
    with pytest.raises(InputError, match="no values from 2024-06-21 02:00"):
        read("load", lines)
    assert read("load", lines, fill="linear")[0].values.tolist() == [[1] * 48]


def test_a_year_from_july_serves_any_year():
    series = Series(np.arange(365.0)[:, None], dt.date(2018, 7, 1), any_year=True)
    days = [dt.date(2024, 7, 1), dt.date(2024, 1, 1), dt.date(2024, 2, 28), dt.date(2024, 2, 29)]
    assert [series.day(day, 1)[0] for day in days] == [0, 184, 242, 242]


def test_stamped_values_need_no_file():
    times = moments("2024-11-02", NEW_YORK)
    options = TableOptions(timezone=NEW_YORK)
    reading = read_stamped("pv", times.tz_convert(None), SUN[times.hour], options, [0] * len(times))
    np.testing.assert_allclose(reading.series.values, [SUN] * 3)


def test_running_out_of_memory_names_the_file(read, monkeypatch):
    monkeypatch.setattr(formats, "split_text", lambda *_: np.empty(2**58))
    with pytest.raises(InputError, match=r"p\.csv: memory ran out"):
        read("load", ["1"])


def test_a_block_under_other_names_has_its_own_unit(tmp_path):
    rows = [[f"2023-06-{day} {hour:02}:00,{hour}" for hour in range(24)] for day in (20, 21)]
    lines = ["Feeder 7", "Time,kW", *rows[0], "Feeder 7", "Time,MW", *rows[1]]
    (file := tmp_path / "p.csv").write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(InputError, match="Set block = 1 or 2"):
        read_as("load", file)
    for block, kw in ((1, 23), (2, 23_000)):
        assert read_as("load", file, block=block)[0].values.max() == kw
