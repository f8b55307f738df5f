"""Each kind of measure, against the same network written out by hand for plain OpenDSS."""

import pickle

import numpy as np
import pytest

import cosim
from cosim.engine.export import circuit_commands
from cosim.replay.cases import Cases
from cosim.scenario.load import load_scenario
from cosim.search.checkpoint import Journal
from cosim.search.evaluator import PlanEvaluator, SearchState
from cosim.simulation.apply_plan import at_horizon, stage
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.workflows.stepping import Simulation
from plain_days import plain_steps
from small_feeder import BASES, MODEL, T1, TRUNK, measure, scenario
from support import command, run, study, weighted, write

M = cosim.Measure
POINTS = [("lv", n, 0, 400 / 3**0.5) for n in (1, 2, 3)]
POINTS += [(bus, n, 0, 11e3 / 3**0.5) for bus in ("src", "mid") for n in (1, 2, 3)]
REGULATOR = "".join(
    f"new transformer.r{n} phases=1 buses=[in.{n} mid.{n}] kvs=[6.350853 6.350853]"
    f" kvas=[4242.37 4242.37] xhl=0.1 %loadloss=0.01\n"
    f"new regcontrol.r{n} transformer=r{n} winding=2 ptratio=52.92377 vreg=122.4 band=2.004\n"
    for n in (1, 2, 3)
)
# Other conductors change the positive and the zero sequence by the same amount.
COPPER = "new line.trunk bus1=src bus2=mid r1=0.16 x1=0.35 r0=0.46 x0=1.1 c1=10 c0=5 length=4"
BY_HAND = {
    "parallel line": (
        M("line", "line.trunk", {"parallel": 1}),
        MODEL + TRUNK.replace("line.trunk", "line.second") + "\n",
    ),
    "larger line": (M("line", "line.trunk", {"amps": 600}), MODEL.replace(TRUNK, COPPER)),
    "parallel transformer": (
        M("transformer", "transformer.t1", {"parallel": 1}),
        MODEL + T1.replace("t1", "t2") + "\n",
    ),
    "larger transformer": (
        M("transformer", "transformer.t1", {"kva": 630, "x_percent": 6, "r_percent": 0.8}),
        MODEL.replace("[250 250] xhl=4 %loadloss=1", "[630 630] xhl=6 %loadloss=0.8"),
    ),
    "tap": (
        M("setting", "transformer.t1", {"tap": 1.05}),
        MODEL.replace("xhl=4", "xhl=4 taps=[1 1.05]"),
    ),
    "capacitor": (
        M("capacitor", "mid", {"kvar": 600}),
        MODEL + "new capacitor.c bus1=mid kv=11 kvar=600\n",
    ),
    "capacitor that switches off": (
        M("capacitor", "mid", {"kvar": 600, "on_pu": 0.8, "off_pu": 0.9}),
        MODEL,
    ),
    "regulator": (
        M("regulator", "line.trunk", {"v_pu": 1.02}),
        MODEL.replace("bus2=mid", "bus2=in") + REGULATOR,
    ),
}


def evaluator_of(folder, text, engine="opendss"):
    loaded, pool = load_scenario(write(folder, text)).at_horizon(), Pool(0)
    state = SearchState(pool, Progress(), Journal(None, loaded.study, engine, False), engine)
    evaluator = PlanEvaluator(loaded, Cases(loaded.study, pool, Progress()), state)
    evaluator.aim(cosim.Objective(lambda one: {"npv": one.economics.npv}, maximise=["npv"]))
    return evaluator


@pytest.fixture(scope="module")
def evaluator(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    return evaluator_of(folder, scenario(folder, "[economics]"))


@pytest.mark.parametrize("name", BY_HAND)
def test_a_measure_solves_as_the_network_written_by_hand(evaluator, name):
    built, by_hand = BY_HAND[name]
    (day,) = evaluator.solve([cosim.Plan(measures=[built])])[0].days
    found = [day.grid_kw, day.grid_kvar, day.loss_kw, day.v_min_pu]
    inlet = [("in", n, 0, 11e3 / 3**0.5) for n in (1, 2, 3) if name == "regulator"]
    expected = plain_steps(by_hand + BASES, steps=2, points=POINTS + inlet)[-1]
    assert np.array(found)[:, -1] == pytest.approx(expected[:4], rel=2e-5)


def test_a_measure_raises_the_rating_that_loading_is_read_against(evaluator):
    before = evaluator.case("renewables").figures
    built = [BY_HAND[name][0] for name in ("parallel line", "larger transformer")]
    after = evaluator.solve([cosim.Plan(measures=built)])[0].figures
    assert after["line_loading"] == pytest.approx(before["line_loading"] / 2, rel=0.03)
    ratio = after["transformer_loading"] / before["transformer_loading"]
    # The street's load draws less current at the voltage that the measures give it.
    lower = before["v_min_pu"] / after["v_min_pu"]
    assert ratio == pytest.approx(250 / 630 * lower, rel=0.03)


def test_the_batch_solver_and_the_linearisation_see_the_measures(tmp_path, evaluator):
    plans = [cosim.Plan(measures=[BY_HAND[name][0]]) for name in ("larger line", "regulator")]
    fast = evaluator_of(tmp_path, scenario(tmp_path, "[economics]"), "batch").evaluate(plans)
    for one, exact in zip(fast, evaluator.confirm(plans), strict=True):
        assert one.engine == "batch"
        assert one.figures == pytest.approx(exact.figures, rel=1e-4)

    def rise_pu_per_kw(plan):
        return evaluator.linearise(plan, ["mid"])[0].quantities["v_min_pu"].per_kw[0, 0]

    # R ÷ V², for 4 km of 0.6 and of 0.16 ohm each at 11 kV.
    fall = rise_pu_per_kw(cosim.Plan()) - rise_pu_per_kw(plans[0])
    assert fall == pytest.approx(4 * (0.6 - 0.16) / 11**2 / 1000, rel=0.2)


def test_new_settings_reach_the_controls(tmp_path):
    controls = "new capacitor.c bus1=mid kv=11 kvar=600\n"
    controls += "new capcontrol.c capacitor=c element=line.trunk type=voltage ptratio=52.92"
    controls += " onsetting=125 offsetting=130\n"
    model = MODEL.replace("bus2=mid", "bus2=in") + REGULATOR + controls
    built = measure("setting", "regcontrol.r1", vreg=126) + measure(
        "setting", "capcontrol.c", on=100, off=105
    )
    result = run(tmp_path, scenario(tmp_path, built, model))
    by_hand = model.replace("vreg=122.4", "vreg=126", 1).replace("=125 ", "=100 ")
    expected = plain_steps(by_hand.replace("=130", "=105") + BASES, steps=2)[-1]
    last = result.steps[result.steps.case == "storage"].iloc[-1]
    assert [last.grid_kw, last.grid_kvar, last.loss_kw] == pytest.approx(expected, rel=2e-5)
    assert [one["cost"] for one in result.summary["plan"]["measures"]] == [500, 2000]


def test_growth_scales_the_models_loads_and_pv(tmp_path):
    own = MODEL + "new pvsystem.farm bus1=mid kv=11 pmpp=400 kva=400\n"
    more = "[growth]\nload_per_year = 0.02\npv_per_year = 0.1\n[economics]\nyears = 5"
    grown = at_horizon(study(tmp_path, scenario(tmp_path, more, own)))
    by_hand = own.replace("=400 kva=400", f"={400 * 1.1**5} kva={400 * 1.1**5}")
    by_hand += f"set loadmult={1.02**5}\n"
    found = plain_steps("\n".join(circuit_commands(stage(grown, grown.plan)[0].model)), steps=1)
    assert found == pytest.approx(plain_steps(by_hand + BASES, steps=1), rel=1e-6)


@pytest.mark.parametrize("controlled", [False, True])
def test_measures_reach_the_models_own_pv_and_pay_for_what_it_loses(tmp_path, controlled):
    own = MODEL + "new pvsystem.farm bus1=mid kv=11 pmpp=1000 kva=1200\n"
    if controlled:
        own += "new xycurve.up npts=2 xarray=[0.5 1.5] yarray=[0.3 0.3]\n"
        own += "new invcontrol.old mode=voltvar vvc_curve1=up\n"
    more = "[profiles]\npv = 1.0\nprice = 0.1\n[economics]\nbenefits = ['energy']"
    more += measure("curtailment", "pvsystem.farm", cap=0.7)
    more += measure("inverter", "*", control="power-factor", power_factor=-0.9)
    result = run(tmp_path, scenario(tmp_path, more, own))
    by_hand = MODEL + "new generator.farm bus1=mid kv=11 kw=700 pf=-0.9\n"
    last = result.steps[result.steps.case == "storage"].iloc[-1]
    expected = plain_steps(by_hand + BASES, steps=1)[0]
    assert [last.grid_kw, last.grid_kvar, last.loss_kw] == pytest.approx(expected, rel=1e-4)
    assert weighted(result)["curtailed_kwh"] == pytest.approx(300 * 24, rel=1e-4)
    assert result.summary["curtailment"]["storage"]["share"] == pytest.approx(0.3, rel=1e-4)
    lost = result.summary["economics"]["benefits_per_year"]["energy"]
    assert lost == pytest.approx(-300 * 8760 * 0.1, rel=1e-4)


def test_plan_toml_and_the_export_repeat_the_run(tmp_path):
    more = "[growth]\nload_per_year = 0.02\n[economics]\nyears = 4"
    more += '\n[profiles]\npv = [0, 1, 0]\n[[pv]]\nbus = "mid"\nkw = 900\n'
    more += measure("regulator", "line.trunk") + measure("line", "line.trunk", amps=600, year=2)
    more += measure("inverter", "pv1", control="volt-var") + measure("curtailment", "*", cap=0.5)
    result = run(tmp_path, scenario(tmp_path, more), out=tmp_path / "run")
    assert weighted(result)["curtailed_kwh"] == pytest.approx(450 * 8)
    assert "cosim_trunk_in.1" in set(result.voltages.node[result.voltages.case == "storage"])
    again = cosim.run(result.folder / "plan.toml", workers=0)
    for part in ("plan", "cases", "economics", "growth"):
        assert again.summary[part] == result.summary[part]

    assert command("export", result.folder).exit_code == 0
    folder = result.folder / "export"
    *master, _ = next(folder.glob("day1-*.dss")).read_text().splitlines()
    lines = [
        (folder / line.split()[1]).read_text() if line.startswith("redirect") else line
        for line in master
    ]
    loss_kw = plain_steps("\n".join(lines), as_set=True)[:, 2]
    assert loss_kw.sum() == pytest.approx(weighted(result)["loss_kwh"], rel=1e-5)


def test_one_year_can_leave_places_out_and_keeps_the_limits_of_year_0(tmp_path):
    more = "[growth]\nload_per_year = 0.05\n[economics]\nyears = 10\n"
    more += '[limits]\nv_min_pu = 0.9\nline_loading = "rating"'
    model = MODEL.replace("normamps=200", "normamps=120")
    evaluator = evaluator_of(tmp_path, scenario(tmp_path, more, model))

    def broken(**asked):
        return {found.limit for found in evaluator.at(**asked).case("renewables").violations}

    assert broken(year=0) == set()
    assert broken() == {"v_min_pu", "line_loading"}
    assert broken(ignore=["lv", "line.trunk"]) == set()
    assert broken(measures=[BY_HAND["larger transformer"][0], BY_HAND["larger line"][0]]) == set()


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (measure("line", "line.bare", amps=600), "has no unit. Set costs.length_unit"),
        (measure("line", "trunk", amps=600), 'Write "line.trunk"'),
        (measure("line", "line.trunk", amps=5000), "costs.lines"),
        (measure("line", "line.trunk", amp=600), 'Did you mean "amps"'),
        (measure("transformer", "transformer.t1", kva=400, year=3), r"Add a \[growth\]"),
        (measure("setting", "transformer.t1", tap=1.5), "run from 0.9 to 1.1"),
        (measure("inverter", "roof", control="volt-var"), "no PV unit matches"),
        (measure("capacitor", "mid", kvar=300) * 2, "two measures"),
        (measure("cable", "line.trunk"), "is not allowed"),
    ],
)
def test_a_measure_that_does_not_fit_is_refused_with_its_fix(tmp_path, stated, words):
    model = MODEL + "new line.bare bus1=mid bus2=end r1=0.1 x1=0.1 length=2\n"
    with pytest.raises(cosim.InputError, match=words):
        study(tmp_path, scenario(tmp_path, stated, model))


def test_prices_come_from_the_catalogue_unless_costs_replaces_them(tmp_path):
    model = MODEL + "new line.bare bus1=mid bus2=end r1=0.1 x1=0.1 length=2\n"
    own = '[costs]\nlength_unit = "kft"\nper_dollar = 2\n'
    own += "transformers = [{ kva = 400, cost = 20000 }, { kva = 630, cost = 26000 }]"
    assets = cosim.Assets(study(tmp_path, scenario(tmp_path, own, model)))
    assert assets.priced(M("line", "line.bare", {"amps": 325})).cost == pytest.approx(
        2 * 304.8 * 820 * 2
    )
    offered = assets.upgrades("transformer", "transformer.t1")
    assert {one.values["kva"]: one.cost for one in offered if "kva" in one.values} == {
        400: 20_000,
        630: 26_000,
    }


def test_assets_can_be_pickled_once_they_have_priced_something(tmp_path):
    assets = cosim.Assets(study(tmp_path, scenario(tmp_path, "")))
    offered = assets.upgrades("transformer", "transformer.t1")
    assert pickle.loads(pickle.dumps(assets)).upgrades("transformer", "transformer.t1") == offered


def test_a_simulation_steps_the_upgraded_network(tmp_path):
    file = write(tmp_path, scenario(tmp_path, measure("regulator", "line.trunk")))
    with Simulation(file) as simulation:
        simulation.reset()
        while not simulation.done:
            simulation.step(cosim.Setpoints())
        stepped = simulation.result()
    assert weighted(stepped) == pytest.approx(weighted(cosim.run(file, workers=0)))
    assert weighted(stepped) != pytest.approx(weighted(stepped, "renewables"))


def test_a_curve_replaces_the_control_of_one_of_the_models_own_pv_systems(tmp_path):
    units = "".join(f"new pvsystem.{name} bus1=mid kv=11 pmpp=100 kva=500\n" for name in "ab")
    old = "new xycurve.up npts=2 xarray=[0.5 1.5] yarray=[0.3 0.3]\n"
    old += "new invcontrol.old mode=voltvar vvc_curve1=up refreactivepower=varmax\n"
    flat = "curve = { volt_var = [[0.5, -0.2], [1.5, -0.2]] }"
    more = "[profiles]\npv = 1.0" + measure("inverter", "pvsystem.a", control="volt-var") + flat
    steps = run(tmp_path, scenario(tmp_path, more, MODEL + units + old)).steps
    by_hand = MODEL + f"new generator.both bus1=mid kv=11 kw=200 kvar={500 * (0.3 - 0.2)}\n"
    last = steps[steps.case == "storage"].iloc[-1]
    expected = plain_steps(by_hand + BASES, steps=1)[0]
    assert [last.grid_kw, last.grid_kvar, last.loss_kw] == pytest.approx(expected, rel=1e-3)


def test_a_new_conductor_s_reactance_is_at_the_frequency_of_the_circuit(tmp_path):
    model = """
set defaultbasefrequency=50
new circuit.c basekv=11 bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6
new linecode.k r1=.6 x1=.4 r0=.9 x0=1.4 c1=0 c0=0 units=km basefreq=60
new line.l bus1=s bus2=b linecode=k length=5 units=km
new load.a bus1=b kv=11 kw=2000 kvar=0
set voltagebases=[11]
calcv"""
    write(tmp_path, model, "m.dss")
    text = '[circuit]\nmodel = "m.dss"\n[[measure]]\nkind = "line"\nwhere = "line.l"\n'
    step = run(tmp_path, text + "amps = 400\nr_ohm_per_km = 0.2\nx_ohm_per_km = 0.3").steps.iloc[-1]
    assert step.grid_kvar / step.loss_kw == pytest.approx(0.3 / 0.2, rel=1e-3)


def test_own_pv_follows_its_curve_beyond_the_band_of_its_own_rated_voltage(tmp_path):
    model = """
new circuit.c basekv=0.416 pu=1.08 bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6
new line.l bus1=s bus2=b r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5
new pvsystem.p phases=1 bus1=b.1 kv=0.22 kva=24 pmpp=20
set voltagebases=[0.416]
calcv"""
    write(tmp_path, model, "m.dss")
    text = '[circuit]\nmodel = "m.dss"\n[[measure]]\nkind = "inverter"\nwhere = "pvsystem.p"\n'
    step = run(tmp_path, text + 'control = "volt-watt"\n[profiles]\npv = 1').steps.iloc[-1]
    assert step.generation_kw == pytest.approx(10, rel=0.01)  # Half way from 1.06 to 1.10 pu.
