"""`[meters]`: each load draws what its meter read, however the file is laid out."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cosim.errors import InputError
from cosim.model.study import loads_kw
from cosim.readers.table import TableOptions, read_table
from cosim.readers.table.meters import read_meters
from cosim.readers.table.options import MeterOptions
from metered_feeder import STIFF, base, demand, hours, loaded, scenario, solved
from support import command, outside_data, write

TIMES = hours()
KW = pd.DataFrame({name: demand(TIMES, 300 * n, n) for n, name in enumerate("abc", 1)}, TIMES)
KVAR = (KW / 5).round(3)


def metered(folder, table, tables=(), model=STIFF, **keys):
    files = {} if table is None else {"ami": table}
    tables = {"meters": {"file": str(folder / "ami.csv"), **keys}, **dict(tables)}
    return scenario(folder, tables, model, **files)


def drawn(study):
    kw = np.hstack([loads_kw(study.model, day.profiles) for day in study.days])
    return pd.DataFrame(kw.T, columns=[load.name for load in study.feeder.loads])


def long(**columns):
    stacked = {name: table.rename_axis(columns="meter").stack() for name, table in columns.items()}
    return pd.DataFrame(stacked).reset_index()


def quarters(table):
    return table.reindex(hours(per_hour=4), method="ffill") / 4


def by_day(table, unit):
    rows = long(value=table).assign(
        date=lambda t: t.time.dt.date, at=lambda t: t.time.dt.strftime("%H:%M")
    )
    return rows.pivot(index=["meter", "date"], columns="at", values="value").assign(unit=unit)


LAYOUTS = {
    "wide": KW.join(KVAR.add_suffix("_kvar")),
    "wide, with units": (1000 * KW).add_suffix(" (W)").join(KVAR.add_prefix("kVAr ")),
    "wide, newest first": KW.rename(columns=str.upper)
    .add_prefix("Load.")
    .join(KVAR.add_suffix(" kvar"))[::-1],
    "long": long(kW=KW, kvar=KVAR),
    "long, by meter": long(
        kWh=quarters(KW), kvarh=quarters(KVAR), Volts=0 * quarters(KW) + 230
    ).sort_values("meter", kind="stable"),
    "long, by unit": pd.concat(
        [long(value=KW).assign(UOM="KWH"), long(value=KVAR).assign(UOM="KVARH")]
    ),
    "long, in two steps": pd.concat(
        [
            long(kWh=quarters(KW[["a"]]), kvarh=quarters(KVAR[["a"]])),
            long(kWh=KW[["b", "c"]], kvarh=KVAR[["b", "c"]]),
        ]
    ),
    "wide, with a row of units": pd.concat({"kWh": KW, "kVArh": KVAR}, axis=1)
    .swaplevel(axis=1)
    .rename_axis(index="", columns=["time", ""]),
    "a day to a row": pd.concat([by_day(KW, "kWh"), by_day(KVAR, "kvarh")]).reset_index(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_load_gets_its_own_kw_and_kvar(tmp_path, layout):
    data = metered(tmp_path, LAYOUTS[layout])
    assert_allclose(drawn(loaded(data)), KW, rtol=1e-6)
    result = solved(data)
    assert_allclose(base(result), KW.sum(axis=1), rtol=1e-4)
    assert_allclose(base(result, "grid_kvar"), KVAR.sum(axis=1), rtol=1e-3)
    assert [text for text in result.summary["warnings"] if "converted" not in text] == []


@pytest.mark.parametrize(
    "save",
    [
        lambda file: KW.to_parquet(file),
        lambda file: long(kW=KW).to_parquet(file),
        lambda file: file.write_text(KW.to_csv().replace("\n", "\n,,,\n", 2)),
        lambda file: KW.to_csv(file, sep=";", decimal=","),
        lambda file: KW.to_csv(file, encoding="utf-16"),
        lambda file: file.write_text(f"Meter export\n\n{KW.to_csv()}\nTotal,1,2,3\n"),
        lambda file: file.write_text(long(kW=KW).to_csv(index=False).replace(",", " , ")),
    ],
)
def test_a_file_need_not_be_tidy_text(tmp_path, save):
    save(tmp_path / "ami.csv")
    assert_allclose(drawn(loaded(metered(tmp_path, None))), KW, rtol=1e-6)


@settings(max_examples=25)
@given(
    start=st.sampled_from(["2023-03-25", "2023-10-28", "2023-06-19"]),
    gone=st.sets(st.integers(0, 3 * 96 - 1), max_size=6),
    blank=st.sets(st.integers(0, 3 * 96 - 1), max_size=4),
    fill=st.sampled_from(["linear", "previous", "zero"]),
    in_utc=st.booleans(),
    cumulative=st.booleans(),
)
def test_a_meter_is_read_as_it_would_be_alone(
    tmp_path_factory, start, gone, blank, fill, in_utc, cumulative
):
    times = pd.date_range(start, periods=96, freq="h", tz="Europe/Berlin", name="time")
    table = pd.DataFrame({name: demand(times, 5, n) for n, name in enumerate("abc")}, times)
    rows = long(kWh=table.cumsum() if cumulative else table)
    rows["time"] = rows.time.dt.tz_convert("UTC") if in_utc else rows.time.dt.tz_localize(None)
    rows.loc[sorted(blank), "kWh"] = np.nan
    rows.drop(sorted(gone)).to_csv(file := tmp_path_factory.mktemp("ami") / "ami.csv", index=False)
    keys = {"fill": fill, "timezone": "Europe/Berlin", "cumulative": cumulative}
    for channel in read_meters(file, MeterOptions(**keys), "abc".__contains__).channels:
        alone = read_table(file, TableOptions(where={"meter": channel.meter}, **keys)).series
        assert channel.reading.series.start == alone.start
        assert_allclose(channel.reading.series.values, alone.values)


def test_a_mapping_joins_meters_and_shares_one(tmp_path):
    write(tmp_path, "Load;Meter\nA;007\na;8\nb;9\nc;9\nnone;10\n", "map.csv")
    table = KW.assign(d=1.0, e=2.0).set_axis([7, 8, 9, 10, 11], axis=1)
    for layout in (table, long(kW=table)):
        study = loaded(metered(tmp_path, layout, mapping=str(tmp_path / "map.csv")))
        assert_allclose(drawn(study).T, [KW.a + KW.b, KW.c / 4, 3 * KW.c / 4], rtol=1e-6)
        assert "2 meters without a load, left out: 10, 11" in " ".join(study.warnings)


@pytest.mark.parametrize("header", ["Zählpunkt", "ID"])
@pytest.mark.parametrize("first", [1001, 871685920001234561])
@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
def test_numbers_are_found_as_ids_and_keep_their_digits(tmp_path, header, first, save):
    ids = {name: first + number for number, name in enumerate("abc")}
    write(tmp_path, "\n".join(f"{n},{name}" for name, n in ids.items()) + "\n77,a", "map.csv")
    rows = long(kW=KW.rename(columns=ids)).rename(columns={"meter": header})
    getattr(rows, save)(tmp_path / "ami.csv", index=False)
    study = loaded(metered(tmp_path, None, mapping=str(tmp_path / "map.csv")))
    assert_allclose(drawn(study), KW, rtol=1e-6)
    assert study.warnings == ("[meters] names 1 meter that the file doesn't have: 77.",)


@pytest.mark.parametrize("last_day", [19, 20])
def test_a_meter_that_replaces_another_carries_on_its_load(tmp_path, last_day):
    write(tmp_path, "meter,load\nold,a\nnew,a\n", "map.csv")
    table = KW.assign(old=KW.a.where(TIMES.day <= last_day), new=KW.a.where(TIMES.day > 19))
    study = loaded(metered(tmp_path, table.drop(columns="a"), mapping=str(tmp_path / "map.csv")))
    assert_allclose(drawn(study), KW, rtol=1e-6)
    assert study.warnings == ()


def test_check_lists_what_has_no_partner_and_compares_the_rest(tmp_path):
    model = STIFF + "edit load.a model=2 kv=12\n"
    data = metered(tmp_path, KW.rename(columns={"c": "x"}), model=model)
    done = command("check", write(tmp_path, tomli_w.dumps(data)), "--workers", 0)
    assert "Meters without a load (1): x" in done.output
    assert "Loads without a meter (1): c" in done.output
    assert "draw their kW in the model all day" in done.output
    simulated = (KW.a * (12.47 / 12) ** 2 + KW.b).mean()
    assert f"{(KW.a + KW.b).mean():,.1f} measured and {simulated:,.1f} simulated" in done.output


def test_a_meter_drives_a_load_that_no_multiplier_would(tmp_path):
    model = STIFF + "edit load.a kw=0 kvar=0\nedit load.b status=fixed\nedit load.c pf=1\n"
    result = solved(metered(tmp_path, LAYOUTS["wide"], model=model + "set loadmult=0.7\n"))
    assert_allclose(base(result), KW.sum(axis=1), rtol=1e-4)
    assert_allclose(base(result, "grid_kvar"), KVAR.sum(axis=1), rtol=1e-3)
    assert result.summary["warnings"] == []


def test_a_meter_that_starts_late_follows_the_others_at_its_own_level(tmp_path):
    table = KW.assign(b=2 * KW.a, c=(3 * KW.a).where(TIMES.day > 19))
    study = loaded(metered(tmp_path, table))
    assert_allclose(drawn(study).c, 3 * KW.a, rtol=1e-5)
    assert "lacks 1 whole day of readings, for c" in " ".join(study.warnings)


def test_a_day_that_most_meters_lack_is_left_out(tmp_path):
    table = KW.assign(b=KW.b.where(TIMES.day != 20), c=KW.c.where(TIMES.day != 20))
    assert [day.date.day for day in loaded(metered(tmp_path, table)).days] == [19, 21]


def test_readings_that_are_flagged_as_bad_are_told_once(tmp_path):
    rows = long(kW=KW).assign(quality="good")
    rows.loc[[30, 31], "quality"] = "Bad"
    (said,) = loaded(metered(tmp_path, rows)).warnings
    assert 'meter "a": column "quality" marks 1' in said and "1 other meter" in said


def test_a_gap_names_its_meter_and_its_row(tmp_path):
    rows = long(kW=KW)
    rows.loc[31, "kW"] = np.nan
    with pytest.raises(
        InputError, match='row 33: meter "b": there is no value for 2023-06-19 10:00'
    ) as error:
        loaded(metered(tmp_path, rows))
    assert len(error.value.problems) == 1
    filled = drawn(loaded(metered(tmp_path, rows, fill="linear"))).b[10]
    assert filled == pytest.approx(KW.b.iloc[[9, 11]].mean())


@pytest.mark.parametrize(
    ("table", "keys", "said"),
    [
        (KW.add_prefix("m"), {}, "no meter has the name of a load: ma, mb, mc. .* Give mapping"),
        (KW, {"column": "a"}, "column is for a long file"),
        (long(one=KW, other=KW), {}, 'Set column = "one" or "other"'),
        (KW.join(KW.add_suffix(" kW")).join(KW.add_suffix(" kWh")), {}, "several series of power"),
        (pd.concat([long(kW=KW).assign(channel=c) for c in ("B1", "E1")]), {}, 'Pick one.* = "E1"'),
    ],
)
def test_what_is_open_is_refused(tmp_path, table, keys, said):
    with pytest.raises(InputError, match=said):
        loaded(metered(tmp_path, table, **keys))


def test_normalised_meters_give_each_load_its_shape(tmp_path):
    study = loaded(metered(tmp_path, KW / 77, normalize=True))
    assert_allclose(drawn(study), KW / KW.max() * [1000, 500, 1500], rtol=1e-6)


def test_days_an_error_and_a_finer_step_keep_each_meter(tmp_path):
    tables = {"days": [{}], "time": {"step_minutes": 30}, "actual": {"load": {"factor": 1.5}}}
    mean_day = KW.groupby(TIMES.hour).mean().to_numpy().repeat(2, axis=0)
    assert_allclose(drawn(loaded(metered(tmp_path, KW, tables))), 1.5 * mean_day, rtol=1e-5)


def test_a_controller_s_year_on_the_batch_solver_is_that_of_the_same_profiles(tmp_path):
    """Meters in proportion to the model are one shared shape."""
    times = hours(33)
    shape = pd.DataFrame({"share": demand(times, 0.6)}, times)
    table = pd.DataFrame(shape.to_numpy() * [1000, 500, 1500], times, list("abc"))
    tables = {
        "days": [{"date": "2023-07-10"}],
        "time": {"step_minutes": 60, "year_check": True},
        "battery": [{"bus": "a", "kw": 300, "kwh": 900}],
        "dispatch": {"strategy": "grid-target"},
        "forecast": {"method": "past", "foresight_dispatcher": "none"},
        "economics": {"metering": "feeder"},
        "profiles": {"price": [0.1, 0.3]},
    }
    own = solved(metered(tmp_path, table, tables), engine="batch")
    tables["profiles"]["load"] = str(tmp_path / "shape.csv")
    shared = solved(scenario(tmp_path, tables, shape=shape))
    assert own.summary["year_check"]["engine"] == "batch"
    assert own.batteries.kw.abs().max() > 100
    assert_allclose(own.table("year").peak_import_kw, shared.table("year").peak_import_kw, 1e-3)


def test_a_nem12_file_drives_a_load(tmp_path):
    file = outside_data("downloads/nem12.csv")
    write(tmp_path, "meter,load\nNMI1234567,a\n", "map.csv")
    keys = {"file": str(file), "mapping": str(tmp_path / "map.csv"), "where": {"channel": "E1"}}
    second = file.read_text().partition(",E1,E1,")[2].splitlines()
    kwh = sum(float(v) for line in second if line.startswith("300") for v in line.split(",")[2:290])
    assert drawn(loaded(scenario(tmp_path, {"meters": keys}))).a.sum() == pytest.approx(kwh)
