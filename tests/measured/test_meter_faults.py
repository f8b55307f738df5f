"""The scenarios under tests/faults/meters. Each remedy that a message gives is followed."""

import pandas as pd
import pytest

from cosim.errors import InputError
from metered_feeder import advised, base
from support import FAULTS, fault, weighted


def run(name, profile="load", **keys):
    return fault(f"meters/{name}", **{f"profiles.{profile}.{k}": v for k, v in keys.items()})


def load_kwh(*arguments, **keys):
    return pytest.approx(weighted(run(*arguments, **keys), "base")["load_kwh"], rel=1e-4)


def refusal(*arguments, **keys):
    with pytest.raises(InputError) as error:
        run(*arguments, **keys)
    return str(error.value)


def warnings(*arguments, **keys):
    return "\n".join(run(*arguments, **keys).summary["warnings"])


@pytest.mark.parametrize(
    ("name", "keys", "right"),
    [
        ("unit-after-digit", {}, 37_500),
        ("two-unit-columns", {}, 37_500),
        ("two-unit-columns", {"column": 3}, 37_500),
        ("two-unit-columns", {"column": 3, "fill": "previous"}, 37_500),
        ("ev-sessions-gain-energy", {}, 45),
        ("ev-sessions-gain-energy", {"fill": None}, 45),
        ("green-button-two-blocks", {"block": 2}, 37_500),
        ("green-button-two-blocks", {"block": 1}, -125),
    ],
)
def test_it_is_read_rightly(name, keys, right):
    assert load_kwh(name, **keys) == right


@pytest.mark.parametrize(
    ("name", "profile", "key", "right"),
    [
        ("negative-load", "load", "scale", 37_500),
        ("meter-kw-times-model-kw", "m1", "rated_kw", 18.75),
    ],
)
def test_the_warning_leads_to_the_right_load(name, profile, key, right):
    assert load_kwh(name, profile, **advised(warnings(name), key)) == right


def test_both_messages_of_several_meters_lead_to_their_sum():
    for said in (warnings("sum-of-meters"), refusal("sum-of-meters", duplicates=None)):
        keys = advised(said[said.index("Add them up") :], "duplicates")
        assert load_kwh("sum-of-meters", **keys) == 37_500


def test_the_blocks_are_shown_to_choose_from():
    said = refusal("green-button-two-blocks")
    assert "block 2 begins at row 32 with 2023-06-20 00:00 to 2023-06-20 01:00, 1500" in said
    assert "Set block = 1 or 2" in said
    assert "there is no block 3" in refusal("green-button-two-blocks", block=3)


def test_overlapping_sessions_add_up_in_their_own_hours():
    kw = base(run("ev-sessions-gain-energy"), "load_kw")
    assert kw[10] == pytest.approx(20 * 60 / 237 + 10 * 60 / 103, rel=1e-4)
    assert kw[13] == pytest.approx(0, abs=1e-6)


def test_sessions_need_their_ends_and_may_all_be_as_long(tmp_path):
    rows = pd.read_csv(FAULTS / "meters/ev-sessions-gain-energy/data.csv", parse_dates=[0])
    rows = rows.drop(columns="End Date")
    rows.to_csv(file := str(tmp_path / "sessions.csv"), index=False)
    assert 'Add a column headed "End"' in refusal("ev-sessions-gain-energy", file=file)
    rows.assign(End=rows["Start Date"] + pd.Timedelta("2h")).to_csv(file, index=False)
    assert load_kwh("ev-sessions-gain-energy", file=file) == 45


def test_open_meteo_s_radiation_is_of_the_hour_before():
    steps = run("open-meteo-hour-late").steps
    kw = steps[steps.case == "renewables"].generation_kw.to_numpy()
    assert kw[[6, 18]] == pytest.approx([104, 0], abs=0.5)


def test_a_profile_that_nothing_uses_is_named():
    said = warnings("unused-profile")
    assert 'Nothing uses the profile "Load". Write its name as "load".' in said
    assert 'Nothing uses the profile "load_kvar"' in said


def test_a_power_factor_in_percent_is_named():
    assert "load.a has pf=95" in refusal("pf-in-percent")


def test_a_profile_that_can_not_be_read_is_the_only_error():
    settings = {"days": None, "select_days.method": "year", "profiles.load.file": "none.csv"}
    with pytest.raises(InputError) as error:
        fault("meters/negative-load", **settings)
    assert [problem.key for problem in error.value.problems] == ["profiles.load"]
