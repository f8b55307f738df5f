"""What must fail a verdict, and what must be said beside it."""

import json
import shutil

import numpy as np
import pytest

import cosim
from browser import chromium, opened
from circuits import LOAD, plain, run_on, scenario_for
from cosim.model.limits import LIMITS
from cosim.model.midnight import _never_regained
from cosim.model.runs import Row
from cosim.replay.cases import Cases
from cosim.replay.replay import Replay
from cosim.replay.solvers import Batch
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import FAULTS, command, fault, study, weighted, write


def assumed(result):
    return {one["kind"]: one["text"] for one in result.summary["assumptions"]}


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_one_phase_of_a_transformer_can_be_overloaded(engine):
    settings = {"plan": None, "limits.rating_against": "base", "time.hold_all_year": False}
    settings["select_days.extremes"] = True
    settings["measure"] = [{"kind": "setting", "where": "transformer.t", "tap": 0.975}]
    summary = fault(
        "verdicts/one-phase-of-transformer-overloaded", engine=engine, **settings
    ).summary
    # One winding carries 291 A, and is rated for 100 kVA ÷ (√3 × 0.4 kV).
    assert summary["overloads"][0]["loading"] == pytest.approx(291 / 144.3, abs=0.01)
    assert not summary["feasible"]


@pytest.mark.parametrize("connections", ["delta wye", "wye wye", "delta delta", "wye delta"])
def test_a_transformers_loading_is_that_of_opendsss_winding_currents(tmp_path, connections):
    dss = f"""
        new transformer.t buses=[b lv] conns=[{connections}] kvs=[12.47 0.48] kvas=[300 300] xhl=4
        new load.one bus1=lv.1.2 phases=1 conn=delta kv=0.48 kw=150 pf=0.9
        new load.all bus1=lv conn=delta kv=0.48 kw=60 pf=1
    """
    engine = plain(dss)
    engine.Transformers.Name("t")
    amps = np.abs(np.array(engine.Transformers.WdgCurrents()).view(complex)).reshape(3, 2, 2)
    kv = [
        kv / (1 if c == "delta" else 3**0.5)
        for kv, c in zip((12.47, 0.48), connections.split(), strict=True)
    ]
    expected = (amps[:, :, 0] * kv / 100).max()
    found = weighted(run_on(tmp_path, dss, "[profiles]\nload = 1\n"))["transformer_loading"]
    assert found == pytest.approx(expected, rel=1e-3)


def test_each_half_of_a_centre_tapped_winding_has_half_the_rating(tmp_path):
    dss = """
        new transformer.t phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] kvs=[7.2 0.12 0.12]
        ~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.3
        new load.leg phases=1 bus1=s.1 kv=0.12 kw=30 pf=1 model=5 vminpu=0.8
    """
    found = weighted(run_on(tmp_path, dss, "[profiles]\nload = 1\n"))["transformer_loading"]
    assert found == pytest.approx(30 / 25, rel=1e-3)


@pytest.mark.parametrize("dispatcher", ["arbitrage", "network-lp"])
def test_the_lps_keep_the_worst_phase_within_its_rating(tmp_path, dispatcher):
    dss = """
        new circuit.c basekv=11 bus1=mv mvasc3=1e4 mvasc1=1e4
        new transformer.t buses=[mv lv] conns=[delta wye] kvs=[11 0.4] kvas=[150 150] xhl=1
        new load.a bus1=lv.1 phases=1 kv=0.231 kw=40 pf=1
        set voltagebases=[11 0.4]
        calcv
    """
    write(tmp_path, dss, "m.dss")
    scenario = {
        "circuit": {"model": str(tmp_path / "m.dss")},
        "time": {"step_minutes": 60},
        "profiles": {"load": 1, "price": [0.05, 0.3, 0.3, 0.3]},
        "limits": {"transformer_loading": 1},
        "battery": [{"bus": "lv", "kw": 100, "kwh": 900}],
        "dispatch": {"strategy": dispatcher},
    }
    result = cosim.run(scenario, workers=0)
    # The loaded phase has 10 kW to spare, so a battery on all three may take 30.
    assert result.summary["feasible"] and -result.batteries.kw.min() == pytest.approx(28, abs=2.5)


@pytest.mark.parametrize("engine", ["auto", "opendss"])
def test_a_year_in_which_a_fuse_blows_does_not_hold(engine, tmp_path):
    file = FAULTS / "verdicts/screened-year-misses-blown-fuse/scenario.toml"
    done = command("run", file, "--out", tmp_path / "run", "--workers", 0, "--engine", engine)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text(encoding="utf-8"))
    assert not summary["feasible"] and not summary["year_check"]["holds"]
    assert 'fuse.f opened line.tap (day "2025-01-17"' in done.output
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "fuse.f" in page and "Every limit holds" not in page


def test_a_fuse_that_cuts_off_nothing_fails_the_day_too(tmp_path):
    twin = "new line.twin like=l1 bus1=src bus2=a\nnew fuse.f monitoredobj=line.twin ratedcurrent=5"
    summary = run_on(tmp_path, LOAD + twin, "[profiles]\nload = 1\n").summary
    assert [one["where"] for one in summary["violations"]] == ["fuse.f opened line.twin"]


@pytest.mark.parametrize("share", [0.98, 1.02])
@pytest.mark.parametrize(
    ("device", "pickup"),
    [
        ("fuse.p ratedcurrent={}", 2),
        ("recloser.p phasetrip={} groundtrip=999", 1),
        ("recloser.p phasetrip=999 groundtrip={} groundfast=a grounddelayed=d", 1),
        ("relay.p type=current phasecurve=mod_inv phasetrip={}", 1.1),
        ("relay.p type=current phasecurve=mod_inv phasetrip=999 phaseinst={}", 1),
    ],
)
def test_the_screen_and_opendss_agree_on_when_protection_operates(tmp_path, device, pickup, share):
    load = "new load.one bus1=b.1 phases=1 kv=7.2 kw=360 pf=1 model=5 vminpu=0.7\n"  # 50 A.
    dss = f"{load}new {device.format(50 / pickup / share)} monitoredobj=line.l2"
    toml = '[profiles]\nload = 0.5\n[[battery]]\nbus = "b.1"\nkw = 200\nkwh = 9000\n'
    toml += '[dispatch]\nstrategy = "schedule"\nkw.b1 = [-177.5]\n'  # 25 A at the voltage there.
    found = study(tmp_path, scenario_for(tmp_path, dss, toml))
    exact = Cases(found, Pool(0), Progress()).solve(found.plan).failure
    screened = Replay(found, Pool(0), Progress(), solver=Batch).solve(found.plan).failure
    assert bool(exact) == (share > 1) and screened.opened == exact.opened


def test_a_year_does_not_hold_on_charge_that_is_never_put_back():
    name = "verdicts/year-holds-on-charge-never-put-back"
    summary = fault(name).summary
    assert [one["limit"] for one in summary["violations"]] == ["repeatable"]
    assert not summary["year_check"]["holds"]


@pytest.mark.parametrize(
    ("soc", "lost"),
    [
        ([1, 0.8, 0.8, 0.5, 0.5], -0.5),
        ([1, *[0.6, 1] * 29, 0.6, 0.4], 0),  # The last evening is still to be made up for.
        ([1, *[0.6, 0.9] * 29, 0.6, 0.6], 0),  # It has settled.
        ([*np.linspace(1, 0.3, 57), 0.31, 0.3, 0.31, 0.3], -0.7),  # Two trickles make up for none.
        # A daily cycle whose top sinks by 0.01 a day, from day 7 to day 23.
        ([1, *(x - 0.01 * day for day in range(1, 31) for x in (0.5, 1))], -0.16),
        ([0, 0.3, 0.3, 0.7, 0.7], 0.7),
    ],
)
def test_only_a_change_of_charge_that_keeps_on_counts(soc, lost):
    assert _never_regained(np.array(soc), steps=2) == pytest.approx(lost)


OWN_VOLT_VAR = """
new pvsystem.p bus1=b kv=12.47 kva=600 pmpp=500
new xycurve.v npts=2 xarray=[0.9 1.1] yarray=[0.4 -0.4]
new xycurve.w npts=2 xarray=[0.9 1.1] yarray=[1 0.5]
new invcontrol.i vvc_curve1=v voltwatt_curve=w deltaq_factor=0.2 """


@pytest.mark.parametrize(
    ("rest", "said"),
    [
        ("mode=voltvar", True),
        ("mode=voltvar\nedit pvsystem.p varfollowinverter=yes", False),
        ("mode=voltwatt", False),
    ],
)
def test_kvar_at_night_from_the_model_s_own_control_is_said(tmp_path, rest, said):
    result = run_on(tmp_path, LOAD + OWN_VOLT_VAR + rest, "[profiles]\npv = [0]")
    assert ("night-vars" in assumed(result)) == said


@pytest.mark.parametrize(
    ("dss", "circuit", "said"),
    [
        ("", "", False),
        ("", "controls = false", True),
        ("set controlmode=off", "controls = true", True),
        ("set controlmode=off", 'commands = ["set controlmode=static"]', False),
    ],
)
def test_protection_that_cannot_act_is_said(tmp_path, dss, circuit, said):
    fuse = "new fuse.f monitoredobj=line.l2 ratedcurrent=100\n"
    assert ("protection" in assumed(run_on(tmp_path, LOAD + fuse + dss, circuit=circuit))) == said


def test_an_error_in_a_profile_that_nothing_follows_leaves_the_forecast_perfect(tmp_path):
    battery = '[profiles]\nload = [0.5, 1]\npv = 1\n[[battery]]\nbus = "b"\nkw = 50\nkwh = 200\n'
    for name, perfect in (("pv", True), ("load", False)):
        result = run_on(tmp_path, LOAD, f"{battery}[actual]\n{name} = {{ factor = 0.8 }}")
        assert ("foresight" in assumed(result)) == perfect


@pytest.mark.parametrize("bus", ["x", "x.1"])
def test_arbitrage_keeps_each_phase_of_the_head_within_its_limit_both_ways(tmp_path, bus):
    model = """
new circuit.c basekv=12.47 pu=0.95 bus1=s mvasc3=2000 mvasc1=2100
new transformer.t buses=[s x] conns=[delta wye] kvs=[12.47 .48] kvas=[300 300] xhl=2
new load.all bus1=x kv=.48 kw=90 pf=1 vminpu=.7
set voltagebases=[12.47 0.48]
calcv"""
    write(tmp_path, model, "m.dss")
    text = f"""
[circuit]
model = "m.dss"
[profiles]
price = [0.02, 0.1, 0.1, 0.3]
[limits]
v_min_pu = 0.9
transformer_loading = 1
[[battery]]
bus = "{bus}"
kw = 600
kwh = 6000
[dispatch]
strategy = "arbitrage"
"""
    assert 0.9 < weighted(cosim.run(write(tmp_path, text), workers=0))["transformer_loading"] <= 1


def test_kvar_at_night_is_counted_on_only_if_allowed_and_then_said():
    name = "verdicts/night-vars-undisclosed"
    usual, allowed = fault(name), fault(name, **{"plan.vars_at_night": True})
    assert "night-vars" not in assumed(usual) and usual.summary["economics"]["capital_cost"] > 1000
    assert "vars_at_night" in assumed(allowed)["night-vars"]
    assert [one["kind"] for one in allowed.summary["plan"]["measures"]] == ["inverter"]
    nothing = next(row for row in allowed.summary["alternatives"] if row["name"] == "nothing")
    assert not nothing["feasible"] and allowed.summary["year_check"]["hours_without_plan"] == 18


def test_a_guessed_base_gives_the_limits_in_volts():
    name, days = "verdicts/limits-on-250-v-not-230", {"plan": None, "time.hold_all_year": False}
    guessed = fault(name, **days)
    assert "to 262 V on a guessed base of 250 V" in assumed(guessed)["voltage-base"]
    assert any("rated for 230 V" in text for text in guessed.summary["warnings"])
    given = fault(name, **days, **{"circuit.commands": ["set voltagebases=[22 0.4]", "calcv"]})
    assert "voltage-base" not in assumed(given) and not given.summary["warnings"]
    assert not given.summary["feasible"]


def test_a_perfect_forecast_is_called_an_upper_bound_where_it_is_used():
    name = "verdicts/perfect-foresight-unsaid"
    assert "upper bound" in assumed(fault(name))["foresight"]
    for other in ({"actual.load": {"factor": 1.1}}, {"dispatch.strategy": "self-consumption"}):
        assert "foresight" not in assumed(fault(name, **other))


def test_assumptions_stand_beside_the_verdict(tmp_path):
    file, out = FAULTS / "verdicts/unrated-lines-pass-in-silence/scenario.toml", tmp_path / "run"
    short = command("run", file, "--out", out, "--workers", 0).stdout
    found = assumed(cosim.Result(out))
    assert list(found) == ["unrated", "profiles", "prices"]
    lines = short.splitlines()
    verdict = next(n for n, line in enumerate(lines) if line.startswith("Every limit holds"))
    assert lines[verdict + 1 : verdict + 4] == [f"* {text}" for text in found.values()]
    with chromium() as browser, opened(browser, out / "report.html") as page:
        listed = page.locator("#assumptions")
        assert listed.locator("li").all_text_contents() == list(found.values())
        box = listed.bounding_box()
        assert box["y"] + box["height"] < page.viewport_size["height"]


BATTERY = '[economics]\n[[battery]]\nbus = "b"\nkw = 9\nkwh = 9\n'
OWN = "[profiles]\nload = 1\nprice = 0.1\n"
PRICED = "[technologies.li-ion]\ncost_per_kw = 1\ncost_per_kwh = 1\n"
BANK = '[economics]\n[[measure]]\nkind = "capacitor"\nwhere = "b"\nkvar = 50\n'
ABSORBING = """pv = 1
[[pv]]
bus = "b"
kw = 9
[[measure]]
kind = "inverter"
where = "*"
control = "power-factor"
power_factor = -0.9
"""
BILLED = "[[days]]\ndate = 2021-03-01\n[tariff]\nenergy_per_kwh = 0.1\ndemand_per_kw = 9\n"
SECOND = "new load.two bus1=a kv=12.47 kw=100\n"


@pytest.mark.parametrize(
    ("toml", "kinds"),
    [
        (OWN, []),
        (OWN + BATTERY, ["foresight", "prices", "fade"]),
        (OWN + BATTERY + PRICED + "end_of_life_capacity = 1\n", ["foresight"]),
        (OWN + BANK, ["prices"]),
        (OWN + BANK + "cost = 5\n", []),
        (OWN + "[economics]\nyears = 4\n[growth]\n", ["years"]),
        (OWN + "[economics]\nyears = 4\n[growth]\nevery_years = 1\n", []),
        (f"[profiles]\nload = {[0.5, 1] * 24}\n", ["step"]),
        (OWN + "pv = 0.5\n[pv_fleet]\ncount = 1\nkw = [5, 5]\n", ["pv-fleet"]),
        (OWN + ABSORBING, ["inverter-size"]),
        (OWN + ABSORBING + "[inverters]\nkva_per_kw = 1.1\n", []),
        ("[profiles]\nload = 1\n" + BILLED + BATTERY + PRICED, ["foresight", "peaks", "fade"]),
        ("[profiles]\nload = 1\n" + BILLED, ["peaks"]),
    ],
)
def test_only_the_assumptions_that_bear_on_a_run_are_given(tmp_path, toml, kinds):
    found = assumed(run_on(tmp_path, LOAD + SECOND, toml))
    assert list(found) == kinds and all(len(text) <= 98 for text in found.values())


@pytest.mark.parametrize("per_phase", [False, True])
def test_no_worse_is_the_worst_of_all_that_a_limit_bounds(tmp_path, monkeypatch, per_phase):
    dss = LOAD + "new load.shop bus1=a.2 phases=1 kv=7.2 kw=90"
    engine = plain(dss)
    engine.Circuit.SetActiveElement("line.l1")
    phase_kw = engine.CktElement.Powers()[0:6:2]
    if per_phase:
        rows = Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW
        each = LIMITS["import_kw"]._replace(bounds_of=lambda kw: [(row, kw) for row in rows])
        monkeypatch.setitem(LIMITS, "import_kw", each)
    result = run_on(tmp_path, dss, '[limits]\nimport_kw = "no-worse"\n[profiles]\nload = [0.5, 1]')
    worst_kw = max(phase_kw) if per_phase else sum(phase_kw)
    assert result.summary["limits"]["import_kw"] == pytest.approx(worst_kw, abs=0.01)
    assert result.summary["feasible"] and f"{worst_kw:,.1f} kW" in assumed(result)["no-worse"]


@pytest.mark.parametrize(("version", "npv"), [("0.1.0", 102_461), ("0.2.0", 182_632)])
def test_a_stored_scenario_keeps_the_meaning_of_its_version(tmp_path, version, npv):
    folder = shutil.copytree(FAULTS / "verdicts/own-lfp-technology-changed", tmp_path / "stored")
    write(folder, json.dumps({"format": 1, "versions": {"cosim": version}}), "summary.json")
    again = cosim.run(folder / "scenario.toml", workers=0)
    assert again.summary["economics"]["npv"] == pytest.approx(npv, abs=1)
    # The new folder has those defaults written out.
    third = cosim.run(again.folder / "scenario.toml", workers=0)
    assert third.summary["economics"]["npv"] == pytest.approx(npv, abs=1)
