"""What the model's own equipment remembers from one day to the next."""

import numpy as np
import pytest

import cosim
from circuits import BASES, LOAD, REGULATOR, SOURCE, case_steps, scenario_for
from cosim.engine.stepping.circuit import Circuit
from cosim.simulation.batch import BatchDays
from plain_days import COLUMNS, plain_steps, shape
from quick_cases import cases_of, series
from support import command, write

HOURS = np.arange(72)
# High at midnight, and different on each day.
DEMAND = 0.9 + 0.5 * np.cos((HOURS - 21) * np.pi / 12) + 0.15 * np.sin(HOURS / 7)
TOWN = shape("d", DEMAND) + LOAD + "edit load.town daily=d\n"
STORAGE = "new storage.s bus1=b kv=12.47 kwrated=300 kva=300 kwhrated=4000 "
CONTROLLER = "\nnew storagecontroller.c element=line.l1 "
GENERATOR = "new generator.g bus1=b kv=12.47 kw=300 pf=1 "
PV = "new pvsystem.p bus1=b kv=12.47 kva=900 pmpp=500 daily=d\n"
BANK = """\
new capacitor.c bus1=b kv=12.47 kvar=450 {}
new capcontrol.c capacitor=c element=line.l1 type=current ctratio=1 onsetting=66 offsetting=25
"""
WIDE = REGULATOR.replace("band=1", "band=2.5").replace("r=1 x=2", "r=5 x=6")
WIDE += "edit load.town model=2\n"
MODELS = {
    "taps": WIDE,
    "reversible taps": WIDE + "edit regcontrol.reg reversible=yes",
    "capacitor": BANK.format("states=[0]"),
    "capacitor that starts closed": BANK.format("").replace(
        "=66 offsetting=25", "=80 offsetting=30"
    ),
    "capacitor in steps": BANK.format("numsteps=3 states=[0 0 0]"),
    "taps, capacitor and storage": WIDE + BANK.format("states=[0]") + STORAGE,
    "storage": shape("s", DEMAND - 0.8) + STORAGE + "dispmode=follow daily=s",
    "storage by triggers": STORAGE + "daily=d dischargetrigger=1.2 chargetrigger=0.5 %charge=30",
    "peak shaving": STORAGE + CONTROLLER + "kwtarget=1100 modecharge=peakshavelow kwtargetlow=550",
    "peak shaving that runs out": STORAGE.replace("4000", "1500")
    + CONTROLLER
    + "kwtarget=1100 modecharge=peakshavelow kwtargetlow=450",
    "timed capacitor": BANK.format("states=[0]")
    + "edit capcontrol.c type=time onsetting=20 offsetting=6",
    "charging over midnight": STORAGE
    + CONTROLLER
    + "modedischarge=time timedischargetrigger=9 %ratekw=90 timechargetrigger=22 %ratecharge=60",
    "fuel": GENERATOR + "usefuel=yes fuelkwh=12000",
    "dispatcher": GENERATOR + "\nnew gendispatcher.d element=line.l1 kwlimit=500 kwband=500",
    "adaptive inverter": PV + "new expcontrol.e vregtau=20000 slope=20 deltaq_factor=0.3",
    "blown fuse": "new line.twin like=l1 bus1=src bus2=a\n"
    "new fuse.f monitoredobj=line.twin ratedcurrent=16.5",
}
DAYS = """
[profiles]
wind = "builtin:wind"
[select_days]
method = "range"
start = 2016-01-01
end = 2016-01-03
"""
BATTERY = """
[[battery]]
bus = "b"
kw = 100
kwh = 9000
soc_initial = 0.5
[dispatch]
strategy = "schedule"
kw.b1 = [-100, 100]
"""
AS_GENERATOR = shape("b1", np.repeat([-1, 1], 12)) + (
    "new generator.b1 bus1=b kv=12.47 kw=100 pf=1 vminpu=0.5 daily=b1\n"
)


def unbroken(name, added=""):
    timed = any(word in MODELS[name] for word in ("trigger", "storagecontroller", "type=time"))
    return plain_steps(f"{SOURCE}{TOWN}{MODELS[name]}\n{added}{BASES}", 72, from_hour_0=timed)


def run_days(folder, name, toml="", out=None, workers=0):
    file = write(folder, scenario_for(folder, TOWN + MODELS[name], DAYS + toml))
    return cosim.run(file, out, workers=workers)


@pytest.mark.parametrize("name", MODELS)
def test_consecutive_days_are_one_unbroken_run(tmp_path, name):
    expected = pytest.approx(unbroken(name), abs=0.3)
    carried, apart = (
        series(cases_of(tmp_path, TOWN + MODELS[name], DAYS, settings).base().days)
        for settings in ({}, {"time.carry_soc": False})
    )
    assert carried == expected
    assert apart != expected


def test_a_plan_has_a_state_of_its_own_on_any_number_of_workers(tmp_path):
    name = "peak shaving"
    here, spread = (run_days(tmp_path, name, BATTERY, workers=workers) for workers in (0, 2))
    assert here.steps.equals(spread.steps)
    expected = unbroken(name, AS_GENERATOR)
    assert case_steps(here)[COLUMNS].to_numpy() == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("strategy", ["self-consumption", "network-lp"])
def test_a_dispatcher_s_trials_leave_the_run_unbroken(tmp_path, monkeypatch, strategy):
    replayed = []
    monkeypatch.setattr(Circuit, "solve_steps", replayed.append)
    name = "peak shaving that runs out"
    toml = DAYS + BATTERY.partition("strategy")[0] + f'strategy = "{strategy}"'
    cases = cases_of(tmp_path, TOWN + MODELS[name], toml)
    days = cases.storage(cases.study.plan).days
    assert not replayed
    kw, kvar = (np.concatenate([getattr(d.batteries, n)[0] for d in days]) for n in ("kw", "kvar"))
    added = shape("b1", kw, f"qmult={kvar.tolist()} useactual=yes")
    added += "new generator.b1 bus1=b kv=12.47 vminpu=0.5 daily=b1\n"
    assert kw.any()
    assert series(days) == pytest.approx(unbroken(name, added), abs=0.3)


@pytest.mark.parametrize("name", ["taps", "capacitor", "storage"])
def test_the_batch_solver_carries_it_too(tmp_path, name):
    cases = cases_of(tmp_path, TOWN + MODELS[name], DAYS + BATTERY)
    (days,) = BatchDays(cases.baseline).solve([cases.study.plan])
    assert series(days) == pytest.approx(unbroken(name, AS_GENERATOR), abs=0.3)


@pytest.mark.parametrize("name", ["taps", "charging over midnight"])
def test_an_exported_day_starts_where_the_day_before_ended(tmp_path, name):
    result = run_days(tmp_path, name, BATTERY, tmp_path / "run")
    assert command("export", result.folder).exit_code == 0
    folder, found = result.folder / "export", []
    for master in sorted(folder.glob("day*.dss")):
        text = master.read_text(encoding="utf-8").replace("redirect ", f"redirect {folder}/")
        found.append(plain_steps(text.removesuffix("solve\n"), as_set=True))
    assert np.concatenate(found) == pytest.approx(case_steps(result)[COLUMNS].to_numpy(), abs=0.3)
