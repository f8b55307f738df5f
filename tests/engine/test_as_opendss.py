"""Awkward connections and scripts, each held to plain OpenDSS on the same files."""

import numpy as np
import pytest

import cosim
from circuits import BASES, LOAD, REGULATOR, SOURCE, _engine, case_steps, run_on, scenario_for
from cosim.engine.stepping.circuit import open_circuit
from cosim.engine.survey import repairs, stubs
from cosim.errors import SolveError
from cosim.model.runs import Row
from cosim.simulation.loop import Detail, solve_day
from support import ROOT, command, study, third_party, weighted, write

TIE = "new line.tie bus1=src bus2=b linecode=c length=0.5 units=km\n"
SPUR = """
new line.sw bus1=b bus2=c switch=yes
new line.l3 bus1=c bus2=d linecode=c
new load.d bus1=d kv=12.47 kw=100
"""
CAPACITOR = """
new capacitor.c bus1=b kv=12.47 kvar=900
new capcontrol.c capacitor=c element=line.l2 type=kvar onsetting=500 offsetting=-400
"""
INVERTERS = """
new pvsystem.far bus1=d kv=12.47 kva=100 pmpp=90
new pvsystem.near bus1=b kv=12.47 kva=600 pmpp=500
new xycurve.vv npts=4 xarray=[0.5 0.99 1.01 1.5] yarray=[1 0.3 -0.3 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.3 varchangetolerance=0.0001
"""
STAR = "new transformer.t buses=[b x.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300]\n"
STREET = """
new line.lv bus1=x bus2=y r1=0.3 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 length=0.3 units=km
new load.one phases=1 bus1=y.1 kv=0.277 kw=20 vminpu=0.6
"""
FOUR_WIRES = """
new line.lv phases=4 bus1=x.1.2.3.4 bus2=y.1.2.3.4 r1=.2 x1=.08 r0=.2 x0=.08 c1=0 c0=0 length=.2
new load.one phases=1 bus1=y.1.4 kv=0.277 kw=20 vminpu=0.6
"""
TIGHT = "set tolerance={} maxiterations=300 maxcontroliter=300"


def compiled(master, *more, tolerance=1e-8):
    engine = _engine()
    for line in (
        "clear",
        "set defaultbasefrequency=60",
        f'redirect "{master}"',
        TIGHT.format(tolerance),
        *more,
    ):
        engine.Text.Command(line)
    assert engine.Solution.Converged()
    return engine


def volts_across(engine, bus, node, other=0):
    engine.Circuit.SetActiveBus(bus)
    volts = dict(
        zip(engine.Bus.Nodes(), np.array(engine.Bus.Voltages()).view(complex), strict=True)
    )
    return abs(volts[node] - volts.get(other, 0))


def loss_kw(engine):
    """With what shunts take, such as earthing resistors."""
    total_w = 0
    for name in engine.Circuit.AllElementNames():
        if name.lower().startswith(("line", "transformer", "reactor", "capacitor", "fault")):
            engine.Circuit.SetActiveElement(name)
            total_w += engine.CktElement.Losses()[0] if engine.CktElement.Enabled() else 0
    return total_w / 1000


def assert_agrees(result, engine, step=-1):
    row = case_steps(result, "base").iloc[step]
    kw, kvar = engine.Circuit.TotalPower()
    assert [row.grid_kw, row.grid_kvar] == pytest.approx([-kw, -kvar], rel=2e-4, abs=0.3)
    assert row.loss_kw == pytest.approx(loss_kw(engine), rel=1e-3, abs=0.01)


def warnings_of(result):
    return "\n".join(result.summary["warnings"])


SCRIPTS = {
    "relay on an open tie": f"{TIE}new relay.r monitoredobj=line.tie\nopen line.tie 1",
    "fuse with one pole open": f"{TIE}new fuse.f line.tie ratedcurrent=400\nopen line.tie 1 2",
    "tie open at the far end": f"{TIE}new recloser.r line.tie 2 phasetrip=800\nopen line.tie 2",
    "open against its normal": f"{TIE}new swtcontrol.s line.tie normal=close state=open",
    "fuse closed against its normal": f"{TIE}new fuse.f line.tie ratedcurrent=400 normal=[open]",
    "closed against its normal": f"{TIE}new swtcontrol.s line.tie normal=open state=close",
    "opened by the next solve": f"{TIE}new swtcontrol.s line.tie action=open",
    "opened under its control": f"{TIE}new swtcontrol.s line.tie normal=close\nopen line.tie 1",
    "closed again by the next solve": f"{TIE}new swtcontrol.s line.tie normal=close state=open\n"
    "edit swtcontrol.s action=close",
    "capacitor control on an island": f"{SPUR}{CAPACITOR.replace('=b', '=d').replace('l2', 'l3')}"
    "open line.sw 1",
    "fuse on an island": f"{SPUR}new fuse.f line.l3 ratedcurrent=50\nopen line.sw 2",
    "inverter on an island": f"{SPUR}{INVERTERS}open line.sw 1",
    "storage on an island": f"{SPUR}new storage.s bus1=d kv=12.47\n"
    "new storagecontroller.s element=line.l3 kwtarget=50\nopen line.sw 1",
    "one phase open": f"{SPUR}edit line.l3 c1=300 c0=100 length=3 units=km\nopen line.sw 1 2",
    "island with its own source": f"{SPUR}new vsource.two bus1=d basekv=12.47\nopen line.sw 1",
    "open transformer": f"{STAR}~ wdg=2 rneut=0\n{STREET}open transformer.t 1",
    "earth grid bus": f"{STAR}{FOUR_WIRES}new reactor.lead phases=1 bus1=x.4 bus2=g.1 r=.1 x=0\n"
    "new reactor.rod phases=1 bus1=g.1 bus2=g.0 r=.1 x=0\nnew load.two 1 y.2 0.277 20",
    "capacitor frozen off": f"{CAPACITOR}solve\ndisable capcontrol.c",
    "capacitor opened by hand": f"{CAPACITOR}edit capcontrol.c offsetting=-900\nopen capacitor.c 1",
    "frozen after a day": f"{REGULATOR}new loadshape.s 2 12 mult=[1 3]\nload.town.daily=s\n"
    "set mode=daily number=20\nsolve\ndisable regcontrol.reg\n"
    "set mode=snap\nload.town.status=fixed",
    "tap set after the solve": f"{REGULATOR}solve\ntransformer.reg.taps=[1 0.95]\n"
    "regcontrol.reg.maxtapchange=0",
    "frozen early": f"{REGULATOR}{CAPACITOR}solve loadmult=0.2\nset controlmode=off loadmult=2",
    "controls off": f"{REGULATOR}{CAPACITOR}set controlmode=off",
    "like, then a solve": "new load.two like=town bus1=a\nsolve\n~ kw=100",
    "like in an edit": "new load.two\nedit load.two like=town bus1=a\n~ kw=100",
}


@pytest.mark.parametrize("dss", SCRIPTS.values(), ids=SCRIPTS)
def test_a_script_gives_what_it_gives_in_opendss(tmp_path, dss):
    result = run_on(tmp_path, LOAD + dss, "[profiles]\npv = 1", bases="", step_minutes=60)
    assert_agrees(result, compiled(tmp_path / "master.dss", "solve"))
    assert "as prepared" not in warnings_of(result)
    assert weighted(result)["v_min_pu"] > 0.8


@pytest.mark.parametrize("action", ["open", "close"])
def test_a_fuse_s_action_is_its_state(tmp_path, action):
    dss = f"{LOAD}{TIE}new fuse.f line.tie ratedcurrent=400\nbatchedit fuse..* action={action}"
    write(tmp_path, SOURCE + LOAD + TIE * (action == "close"), "plain.dss")
    assert_agrees(run_on(tmp_path, dss), compiled(tmp_path / "plain.dss", "solve"))


BANK = "".join(
    f"new transformer.t{n} phases=1 buses=[b.{n} y.{n}] kvs=[12.47 0.48] kvas=[300 300]\n"
    for n in (1, 2, 3)
)
MILL = "new line.lv bus1=x bus2=y length=0.1\nnew load.m 1 y.1.2 0.48 50 conn=delta\n"
LN_V = 480 / 3**0.5
POINTS = {
    "xneut": (f"{STAR}~ wdg=2 rneut=0 xneut=0.05\n{STREET}", "y.1", (1, 0), LN_V),
    "resistor, load to earth": (f"{STAR}~ wdg=2 rneut=1\n{STREET}~ kw=5", "y.1", (1, 0), LN_V),
    "resistor, no load to earth": (f"{STAR}~ wdg=2 rneut=50\n{MILL}", "y.1.2", (1, 2), 480),
    "floating star": (STAR + MILL, "y.1.2", (1, 2), 480),
    "earthed by a fault": (f"{STAR}new fault.f bus1=x.4 r=0.01\n{STREET}", "y.1", (1, 0), LN_V),
    "floating neutral wire": (STAR + FOUR_WIRES, "y.1", (1, 4), LN_V),
    "load on a floating star": (f"{STAR}new load.s 1 x.1.4 0.277 50", "x.1", (1, 4), LN_V),
    "neutral as node 2": (
        "new transformer.t phases=1 buses=[b.1 x.1.2] kvs=[7.2 0.27713] kvas=[50 50]\n"
        "new reactor.e phases=1 bus1=x.2 bus2=x.0 r=1 x=0\nnew load.s 1 y.1.2 0.277 20\n"
        "new line.lv phases=2 bus1=x bus2=y r1=.3 x1=.1 r0=.3 x0=.1 length=.3",
        "y.1",
        (1, 2),
        LN_V,
    ),
    "bond through a line": (
        f"{STAR}{FOUR_WIRES}new line.bond phases=1 bus1=x.4 bus2=b.4 length=0.01\n"
        "new reactor.e phases=1 bus1=b.4 bus2=b.0 r=1 x=0",
        "y.1",
        (1, 4),
        LN_V,
    ),
    "bank in line-to-line kV": (f"{BANK}new load.s 3 y 0.48 90", "y.1", (1, 0), LN_V),
    "unearthed source": (
        "edit vsource.source bus2=src.4.4.4\nedit line.l1 c1=300 c0=200\nload.town.conn=delta\n"
        "new line.lat phases=1 bus1=b.1 bus2=e.1 c1=300 c0=300 length=2",
        "b.1.2",
        (1, 2),
        12470,
    ),
}


@pytest.mark.parametrize("bases", [BASES, ""], ids=["bases", "no bases"])
@pytest.mark.parametrize(("dss", "point", "nodes", "base_v"), POINTS.values(), ids=POINTS)
def test_a_voltage_is_the_one_that_loads_see(tmp_path, dss, point, nodes, base_v, bases):
    result = run_on(tmp_path, LOAD + dss, bases=bases)
    # Rounding keeps the floating ones from converging more closely.
    engine = compiled(tmp_path / "master.dss", "solve", tolerance=1e-4)
    assert_agrees(result, engine)
    v_pu = result.voltages.groupby("node", observed=True).v_pu.first()
    assert v_pu[point] == pytest.approx(volts_across(engine, point[0], *nodes) / base_v, abs=3e-4)
    assert "doesn't fit their bus" not in warnings_of(result)


MASTERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "8500-Node/Master.dss",
    "8500-Node/Master-unbal.dss",
    "LVTestCase/Master.dss",
    "NEVTestCase/NEVMASTER.DSS",
    "smart-ds/substations/p1uhs21_1247/Master.dss",
    "smart-ds/substations/p1uhs21_1247/p1uhs21_1247--p1udt5257/Master.dss",
]


@pytest.mark.parametrize("name", MASTERS)
def test_a_public_feeder_s_base_case_is_that_of_opendss(tmp_path, name):
    master = third_party(name)
    text = f"[circuit]\nmodel = '{master}'\n[time]\nstep_minutes = 60\n[profiles]\nload = 1\npv = 1"
    loaded = study(tmp_path, text)
    with open_circuit(loaded.model) as circuit:
        circuit.start_flat()
        assert not circuit.solve_step()
        circuit.gauges.read_flows(step := np.zeros(len(Row)))
    engine = compiled(master, "set mode=snapshot", "solve")
    assert step[Row.GRID_KW] == pytest.approx(-engine.Circuit.TotalPower()[0], rel=1e-4)
    assert step[Row.LOSS_KW] == pytest.approx(loss_kw(engine), rel=1e-4)
    assert len(loaded.feeder.loads) == engine.Loads.Count()
    assert not [warning for warning in loaded.warnings if "as prepared" in warning]


def test_a_day_of_smart_ds_s_own_shapes_is_that_of_opendss(tmp_path):
    master = third_party(MASTERS[-1])
    loaded = study(tmp_path, f"[circuit]\nmodel = '{master}'\n[[days]]\ndate = 2021-01-01")
    run = solve_day(loaded, loaded.days[0], cosim.Plan())
    engine = compiled(master, "set mode=yearly stepsize=15m number=1", "solve")
    for grid_kw in run.grid_kw:
        assert grid_kw == pytest.approx(-engine.Circuit.TotalPower()[0], rel=1e-4)
        engine.Solution.Solve()


def test_a_gap_to_the_model_as_written_names_its_repair(tmp_path, monkeypatch):
    dss = f"{LOAD}{REGULATOR}new monitor.m line.l1\nset controlmode=time"
    assert "because cosim runs the controls in static mode" in warnings_of(run_on(tmp_path, dss))
    harmless = repairs.Repair("does nothing", ("set loadmult=1",))
    harmful = repairs.Repair("halves it", ("load.d.kw=50",))
    monkeypatch.setattr(repairs, "hold_switches", lambda *_: [harmless, harmful, harmless])
    assert "because cosim halves it" in warnings_of(run_on(tmp_path, LOAD + SPUR))


def test_a_control_on_a_disabled_transformer_is_repaired_by_name(tmp_path):
    dss = f"{LOAD}new transformer.r buses=[b e] kvs=[12.47 12.47]\nnew regcontrol.r r 2\n"
    result = run_on(tmp_path, dss + "disable transformer.r", bases="")
    assert weighted(result)["loss_kwh"] == pytest.approx(
        weighted(run_on(tmp_path, LOAD))["loss_kwh"]
    )
    assert "That is because cosim leaves out regcontrol.r" in warnings_of(result)


@pytest.mark.parametrize("detail", Detail)
def test_a_singular_step_that_converges_is_a_failure(tmp_path, monkeypatch, detail):
    monkeypatch.setattr(repairs, "rest_controls", lambda *_: [])
    master = ROOT / "tests/faults/models/island-control/master.dss"
    loaded = study(tmp_path, f"[circuit]\nmodel = '{master}'")
    failure = solve_day(loaded, loaded.days[0], cosim.Plan(), detail=detail).failure
    # What OpenDSS returns for a singular matrix is left over in memory, and may be zeros.
    assert "singular" in failure or "lost its supply" in failure
    assert "as prepared" in " ".join(loaded.warnings)


@pytest.mark.parametrize("detail", Detail)
def test_a_step_that_does_not_balance_is_a_failure(tmp_path, monkeypatch, detail):
    monkeypatch.setattr(stubs, "_MOST_TIMES_LOAD", np.inf)
    jumper = "new line.j b x r1=1e-9 x1=0 r0=1e-9 x0=0 c1=0 c0=0 length=0.001\n"
    loaded = study(tmp_path, scenario_for(tmp_path, f"{LOAD}{jumper}new load.x 3 x 12.47 200"))
    failure = solve_day(loaded, loaded.days[0], cosim.Plan(), detail=detail).failure
    assert "does not balance" in failure
    assert "the likely cause is line.j" in failure


@pytest.mark.parametrize("detail", Detail)
def test_a_unit_off_its_setpoint_is_a_failure(tmp_path, detail):
    pv = '[profiles]\npv = 1\n[[pv]]\nbus = "b"\nkw = 300'
    loaded = study(tmp_path, scenario_for(tmp_path, LOAD, pv))

    def halve(circuit, *_):
        circuit.spoil()
        circuit.dss.Text.Command("set genmult=0.5")

    failure = solve_day(loaded, loaded.days[0], cosim.Plan(), None, detail, observe=halve).failure
    assert "step 1 (01:00): the unit added at b.1 delivers 50.00 kW" in failure
    assert "not the 100.00 kW" in failure


def test_storage_that_runs_empty_within_a_step_still_balances(tmp_path):
    own = "new storage.s bus1=b kv=12.47 kva=300 kwrated=300 kwhrated=700 state=discharging"
    steps = case_steps(run_on(tmp_path, LOAD + own))
    assert steps.generation_kw[0] == pytest.approx(300, rel=1e-3)
    assert steps.generation_kw[23] < 0
    gap_kw = steps.grid_kw + steps.generation_kw - steps.load_kw - steps.loss_kw
    assert gap_kw.abs().max() < 0.1


def test_a_generator_that_holds_its_voltage_does_not_hide_the_first_step_s_battery(tmp_path):
    own = "new generator.g bus1=b kv=12.47 kw=300 model=3 vpu=0.99 maxkvar=900 minkvar=-900"
    battery = '[[battery]]\nbus = "b"\nkw = 20\nkwh = 2000\nsoc_initial = 0.9\n'
    result = run_on(
        tmp_path, LOAD + own, f'{battery}[dispatch]\nstrategy = "schedule"\nkw.b1 = [20]'
    )
    saved_kw = case_steps(result, "base").grid_kw - case_steps(result).grid_kw
    assert saved_kw[0] == pytest.approx(20, abs=0.5)


def test_a_tripped_fuse_and_a_diverging_load_are_named(tmp_path):
    with pytest.raises(SolveError, match=r"fuse\.f opened line\.l2"):
        run_on(tmp_path, LOAD + "new fuse.f monitoredobj=line.l2 ratedcurrent=5")
    huge = "new load.huge bus1=b kv=12.47 kw=40000 vminpu=0 vlowpu=0\nnew load.near 3 src 12.47 9"
    with pytest.raises(SolveError, match=r"swings most at load\.huge"):
        run_on(tmp_path, LOAD + huge)


def test_init_writes_a_scenario_for_a_model_that_diverges(tmp_path):
    master = ROOT / "tests/faults/models/wye-storage-on-delta/m.dss"
    done = command("init", master, "--out", tmp_path / "s.toml")
    assert done.exit_code == 0
    assert "storage.s" in done.output
    assert "storage.s" in (tmp_path / "s.toml").read_text(encoding="utf-8")


def test_an_export_keeps_the_solved_taps_and_the_open_tie(tmp_path):
    dss = f"{LOAD}{REGULATOR}{TIE}new recloser.r line.tie phasetrip=800\nopen line.tie 1\nsolve\n"
    text = scenario_for(tmp_path, dss + "disable regcontrol.reg\nset maxcontroliter=700")
    assert (
        command("run", write(tmp_path, text), "--out", tmp_path / "r", "--workers", 0).exit_code
        == 0
    )
    assert command("export", tmp_path / "r", "--out", tmp_path / "e").exit_code == 0
    loss_w = compiled(tmp_path / "master.dss", "solve").Circuit.Losses()[0]
    engine = _engine()
    engine.Text.Command(f'redirect "{next((tmp_path / "e").glob("day1*.dss"))}"')
    assert engine.Circuit.Losses()[0] == pytest.approx(loss_w, rel=1e-4)
    assert engine.Solution.MaxControlIterations() == 700


@pytest.mark.parametrize("stray", [b"\0\n", b" \0\0\0\0\r\n", b" ! caf\xe9\0s\n"])
def test_stray_nuls_are_passed_over_but_not_inside_a_number(tmp_path, stray):
    file = write(tmp_path, scenario_for(tmp_path, "redirect loads.dss"))
    (tmp_path / "loads.dss").write_bytes(
        b"new load.a 3 a 12.47 20" + stray + b"new load.b 3 b 12.47 3"
    )
    assert study(tmp_path, file.read_text()).feeder.load_kw == 23
    (tmp_path / "loads.dss").write_bytes(b"\nnew load.a 3 a 12.47 2\x000" + stray)
    with pytest.raises(cosim.InputError, match="line 2 has a NUL"):
        cosim.run(file, workers=0)
