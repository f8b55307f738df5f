"""Each warning of measured demand, for each source. Its remedy must lead to the right number."""

import numpy as np
import pandas as pd
import pytest
import tomli_w
from numpy.testing import assert_allclose

from cosim.errors import InputError
from cosim.model.study import loads_kw
from cosim.scenario.bundled import bundled_profile
from metered_feeder import LOSSY, advised, demand, hours, loaded, scenario
from support import command, write

TIMES = hours(10)
KW = demand(TIMES)
AT = np.arange(len(TIMES))
SOURCES = ("feeder_head", "profile", "meters")


def read(folder, source, values, header="kW", times=TIMES, **keys):
    """The kW of all loads together, and the warnings."""
    keys["file"] = str(folder / "data.csv")
    table = pd.DataFrame({header: values}, times)
    if source == "meters":
        shares = {"a": 1 / 3, "b": 1 / 6, "c": 1 / 2}
        table = pd.concat([(share * table).assign(meter=name) for name, share in shares.items()])
    tables = {
        "feeder_head": {"feeder_head": {"kw": keys}},
        "profile": {"profiles": {"load": {"rated_kw": 3000} | keys}},
        "meters": {"meters": keys},
    }
    study = loaded(scenario(folder, tables[source], data=table))
    kw = np.hstack([loads_kw(study.model, day.profiles).sum(axis=0) for day in study.days])
    return kw, [text for text in study.warnings if "is converted" not in text]


def remedy(warnings, sign, *keys):
    (said,) = (text for text in warnings if sign in text)
    return advised(said, *keys)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("values", "header", "keys", "sign", "key"),
    [
        (-KW / 1000, "MW", {}, "is negative", "scale"),
        (-KW / 2, "kW", {"scale": 2}, "is negative", "scale"),
        (KW / 950, "MVA", {}, "is in MVA", "scale"),
        (KW / (0.95 * 3**0.5 * 12.47), "Amps", {}, "is in Amps", "scale"),
        (KW / 1000, "value", {}, "comes to a peak", "unit"),
        (KW, "MW", {}, "comes to a peak", "unit"),
        (KW * 1000, "kW", {}, "comes to a peak", "unit"),
        (KW / 500, "MW", {"scale": 0.5}, "comes to a peak", "unit"),
    ],
)
def test_a_wrong_sign_or_unit(tmp_path, source, values, header, keys, sign, key):
    times, values = TIMES[:48], values[:48]
    _, warnings = read(tmp_path, source, values, header, times, **keys)
    mended = keys | remedy(warnings, sign, key)
    kw, warnings = read(tmp_path, source, values, header, times, **mended)
    assert_allclose(kw, KW[: len(times)], rtol=2e-3)
    assert warnings == []


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("bad", "value", "sign"),
    [
        (slice(100, 101), 30_000, "lone spike"),
        (slice(100, 103), 30_000, "lone spike"),
        (slice(100, 104), 0, "stays at zero"),
        (slice(100, 108), 1999, "is stuck"),
    ],
)
def test_bad_readings_are_left_out_or_bridged(tmp_path, source, bad, value, sign):
    values, bridged = KW.copy(), KW.copy()
    values[bad] = value
    bridged[bad] = np.interp(AT[bad], np.delete(AT, bad), np.delete(KW, bad))
    _, warnings = read(tmp_path, source, values)
    assert "2023-06-23 04:00" in " ".join(warnings)
    kw, _ = read(tmp_path, source, values, **remedy(warnings, sign, "leave_out"))
    assert_allclose(kw, KW[TIMES.day != 23], rtol=2e-3)
    kw, after = read(tmp_path, source, values, **remedy(warnings, sign, "leave_out", "fill"))
    assert_allclose(kw, bridged, rtol=2e-3)
    assert not any(sign in text for text in after)


def test_one_meter_s_bad_days_are_its_own(tmp_path):
    table = pd.DataFrame({"a": KW / 4, "b": KW / 8, "c": np.where(AT // 48 == 1, 0, KW / 2)}, TIMES)
    keys = {"file": str(tmp_path / "ami.csv")}
    warnings = loaded(scenario(tmp_path, {"meters": keys}, ami=table)).warnings
    keys |= remedy(warnings, 'meter "c" at 2023-06-21 00:00 for 48 h', "leave_out")
    study = loaded(scenario(tmp_path, {"meters": keys}))
    kw = np.hstack([loads_kw(study.model, day.profiles) for day in study.days])
    assert_allclose(kw, np.outer([1 / 4, 1 / 8, 1 / 2], KW), rtol=1e-5)


@pytest.mark.parametrize(
    ("header", "factor"),
    [("c", -1), ("c", 1000), ("c", 0.001), ("c (kVA)", 1 / 0.95), ("c (A)", 1 / 20.519)],
)
def test_one_odd_meter_gets_a_scale_of_its_own(tmp_path, header, factor):
    table = pd.DataFrame({"a kW": KW / 4, "b kW": KW / 8, header: factor * KW / 2}, TIMES)
    keys = {"file": str(tmp_path / "ami.csv")}
    keys |= remedy(
        loaded(scenario(tmp_path, {"meters": keys}, ami=table)).warnings, '"c"', "scales"
    )
    study = loaded(scenario(tmp_path, {"meters": keys}))
    assert_allclose(loads_kw(study.model, study.days[0].profiles)[2], KW[:24] / 2, rtol=1e-3)
    assert study.warnings == ()


@pytest.mark.parametrize(
    ("columns", "sign", "key"),
    [
        ({"Amps": KW / 20.519, "kvar": KW / 5}, "is in Amps", "scale"),
        ({"MVA": KW / 950, "MVAr": KW / 5000}, "is in MVA", "scale"),
        ({"kW": KW / 40, "kvar": KW / 200, "Multiplier": 40}, "is not applied", "scales"),
    ],
)
def test_a_remedy_for_the_kw_leaves_the_kvar_right(tmp_path, columns, sign, key):
    keys, table = (
        {"file": str(tmp_path / "ami.csv")},
        pd.DataFrame({"meter": "a", **columns}, TIMES),
    )
    keys |= remedy(loaded(scenario(tmp_path, {"meters": keys}, ami=table)).warnings, sign, key)
    profiles = loaded(scenario(tmp_path, {"meters": keys})).days[0].profiles
    assert_allclose(1000 * profiles["meter:a"], KW[:24], rtol=1e-3)
    assert_allclose(300 * profiles["meter:a:kvar"], KW[:24] / 5, rtol=1e-6)


def test_an_outage_is_left_out_of_the_head_s_kvar_too(tmp_path):
    kw = np.where((AT > 2) & (AT < 8), 0, KW)
    head = {name: {"file": str(tmp_path / "s.csv"), "column": name} for name in ("kw", "kvar")}
    data = scenario(
        tmp_path, {"feeder_head": head}, s=pd.DataFrame({"kw": kw, "kvar": kw / 4}, TIMES)
    )
    head["kw"] |= remedy(loaded(data).warnings, "stays at zero", "leave_out", "fill")
    profiles = loaded(data).days[0].profiles
    assert_allclose(profiles["feeder_head:kvar"][2:9], np.linspace(KW[2], KW[8], 7) / 4)


def test_check_gives_the_warnings_of_data_that_has_no_solution(tmp_path):
    table = pd.DataFrame({"a": 1000 * KW, "b": 1000 * KW, "c": 1000 * KW}, TIMES)
    data = scenario(tmp_path, {"meters": {"file": str(tmp_path / "ami.csv")}}, LOSSY, ami=table)
    done = command("check", write(tmp_path, tomli_w.dumps(data)), "--workers", 0)
    assert done.exit_code == 1
    assert "has no solution" in done.output and 'set unit = "W"' in done.output


def test_a_date_is_left_out_with_its_gaps_and_is_never_filled(tmp_path):
    values = np.where((AT > 30) & (AT < 35), np.nan, KW)
    for keys in ({}, {"fill": "linear"}):
        kw, warnings = read(tmp_path, "profile", values, leave_out=["2023-06-20"], **keys)
        assert_allclose(kw, KW[TIMES.day != 20])
        assert warnings == []
    (said,) = read(tmp_path, "profile", KW, leave_out=["2022-06-20"])[1]
    assert "leave_out has 2022-06-20, where there are no values" in said
    with pytest.raises(InputError, match="must end after it starts"):
        read(tmp_path, "profile", KW, leave_out=[{"start": "2023-06-21", "end": "2023-06-20"}])


@pytest.mark.parametrize(("header", "keys"), [("usage", {}), ("kWh", {"scale": 1.1})])
def test_a_meter_s_energies_are_not_taken_for_kw_in_silence(tmp_path, header, keys):
    times, values = hours(10, per_hour=4), KW.repeat(4) / 4
    keys |= remedy(read(tmp_path, "meters", values, header, times, **keys)[1], "15 minutes", "unit")
    kw, _ = read(tmp_path, "meters", values, header, times, **keys)
    assert_allclose(kw, keys.get("scale", 1) * KW, rtol=1e-6)


@pytest.mark.parametrize("name", ["residential", "home-1", "home-3", "home-5", "heat-pump", "ev"])
def test_a_sound_year_raises_no_doubt(tmp_path, name):
    shape = bundled_profile(name).values.ravel()
    table = pd.DataFrame({"a": 1000 * shape}, hours(366, "2016-01-01", 4)).add_suffix(" kW")
    file, days = str(tmp_path / "data.csv"), [{"date": "2016-06-01"}]
    tables = {"meters": {"file": file}, "profiles": {"load": {"file": file, "normalize": True}}}
    warnings = loaded(scenario(tmp_path, tables | {"days": days}, data=table)).warnings
    assert [text for text in warnings if "has no meter for" not in text] == []
