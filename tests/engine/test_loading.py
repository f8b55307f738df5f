"""Which ratings count, and the loadings that OpenDSS, the batch solver and the slopes give."""

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, plain, run_on, scenario_for
from cosim.replay.cases import Cases
from cosim.simulation.batch import BatchDays
from cosim.simulation.linearise import linearise_day
from cosim.simulation.loop import Detail
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import command, study, weighted, write

RATED = '[limits]\nline_loading = "rating"\ntransformer_loading = "rating"\n'
CODES = """
new linecode.bare nphases=3 r1=.3 x1=.4
new linecode.late nphases=3 r1=.3 x1=.4
new linecode.four nphases=3 r1=.3 x1=.4 norm=400
new linecode.copy like=four
new linecode.seasons nphases=3 r1=.3 x1=.4 seasons=2 ratings=[350 300]
new wiredata.rated rac=.1 gmrac=.02 diam=.7 runits=kft radunits=in gmrunits=ft normamps=400
new wiredata.bare rac=.1 gmrac=.02 diam=.7 runits=kft radunits=in gmrunits=ft
new linegeometry.rated nconds=1 nphases=1 cond=1 wire=rated x=0 h=10 units=m
new linegeometry.bare nconds=1 nphases=1 cond=1 wire=bare x=0 h=10 units=m
new linespacing.pole nconds=1 nphases=1 x=[0] h=[10] units=m
new xfmrcode.rated windings=2 kvs=[12.47 .48] kvas=[1000 1000]
new xfmrcode.bare windings=2 kvs=[12.47 .48]
"""
STATED = {
    "line.bare linecode=bare": None,
    "line.switch switch=yes": None,
    "line.rated_switch switch=yes normamps=400": "400 A",
    "line.coded linecode=copy": "400 A",
    "line.own linecode=bare\n~ normamps=(200 2 *) emergamps=600": "400 A",
    "line.overwritten normamps=400 linecode=bare": None,
    "line.alike like=own": "400 A",
    "line.unalike like=bare": None,
    "line.zero linecode=four normamps=0": None,
    "line.edited linecode=bare\nline.edited.normamps=400": "400 A",
    "line.many1 linecode=bare\nbatchedit line.^many normamps=400": "400 A",
    "line.early linecode=late\nedit linecode.late normamps=730": "730 A",
    "line.seasons linecode=seasons": "300 A",
    "line.geometry geometry=rated": "400 A",
    "line.bare_geometry geometry=bare": None,
    "line.wires spacing=pole wires=[rated]": "400 A",
    "line.bare_wires spacing=pole wires=[bare]": None,
    "reactor.bare x=1": None,
    "reactor.rated x=1 normamps=20": "20 A",
    "capacitor.series kvar=9000 kv=12.47 normamps=30": "30 A",
    "transformer.bare kvs=[12.47 .48]": None,
    "transformer.normal kvs=[12.47 .48] normhkva=300": "300 kVA",
    "transformer.both kvs=[12.47 .48] kvas=[500 500] normhkva=550": "500 kVA",
    "transformer.bare_code xfmrcode=bare": None,
    "transformer.coded xfmrcode=rated": "1,000 kVA",
    "transformer.alike like=coded": "1,000 kVA",
    "transformer.wound wdg=1 kv=12.47 kva=1000 wdg=2 kv=.48": "1,000 kVA",
}
EVERY_KIND = (
    LOAD
    + REGULATOR
    + """
new transformer.three windings=3 buses=[b m t] kvs=[12.47 4.16 .48] kvas=[2000 2000 300] xhl=6
new load.t bus1=t kv=.48 kw=330 pf=.95 vminpu=.7
new autotrans.auto phases=3 windings=2 buses=[b u] conns=[s w] kvs=[12.47 4.16] kvas=[900 900]
new load.export bus1=u kv=4.16 kw=-700 pf=1 vminpu=.7 vmaxpu=1.3
new reactor.choke bus1=b bus2=r x=1 normamps=20
new load.r bus1=r.2 phases=1 kv=7.2 kw=100 pf=.9 vminpu=.7
new line.cable bus1=far bus2=a r1=.1 x1=.1 c1=400 c0=400 length=10 units=km normamps=50
"""
)


def test_only_a_rating_that_the_model_states_counts(tmp_path):
    lines = []
    for number, written in enumerate(STATED):
        first, _, more = written.partition("\n")
        wound = first.startswith("transformer")
        buses = f"buses=[b x{number}]" if wound else f"bus1=b bus2=x{number}"
        lines.append(f"new {first} {buses}\n{more}")
    text = scenario_for(tmp_path, LOAD + CODES + "\n".join(lines))
    ratings = study(tmp_path, text).feeder.ratings
    found = {rated.name: str(rated) for rated in ratings.elements} | dict.fromkeys(ratings.missing)
    expected = {written.split()[0]: rating for written, rating in STATED.items()}
    assert found == expected | {"line.l1": "200 A", "line.l2": "200 A"}
    printed = command("check", write(tmp_path, text), "--workers", 0).output
    assert "missing for 7 lines, 1 reactor, 2 transformers" in printed


def test_with_seasons_on_the_lowest_rating_holds(tmp_path):
    seasons = "edit line.l1 seasons=2 ratings=[200 100]\n"
    # In this order, to see that the option doesn't outlast its model.
    on, off = (run_on(tmp_path, LOAD + seasons + more) for more in ("set seasonrating=yes", ""))
    assert weighted(on)["line_loading"] == pytest.approx(2 * weighted(off)["line_loading"])
    assert "seasonrating" in " ".join(on.summary["warnings"])


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    folder = tmp_path_factory.mktemp("every-kind")
    found = study(folder, scenario_for(folder, EVERY_KIND, RATED, circuit="controls = false"))
    return Cases(found, Pool(0), Progress()).baseline


def pushing(baseline, kw, kvar):
    battery = baseline.study.battery("b", "u", 2000, 1e6, soc_initial=0.6)
    asked = {"kw": {"b": [kw]}, "kvar": {"b": [kvar]}}
    return cosim.Plan((battery,), dispatch=cosim.Dispatch("schedule", asked))


def test_every_winding_and_both_ends_count(baseline):
    engine = plain(EVERY_KIND + "set controlmode=off")

    def amps(name):
        engine.Circuit.SetActiveElement(name)
        return max(engine.CktElement.CurrentsMagAng()[::2])

    def pu(bus):
        engine.Circuit.SetActiveBus(bus)
        return min(engine.Bus.puVmagAngle()[::2])

    expected = {
        "transformer.three": 330 / 0.95 / 300 / pu("t"),
        "autotrans.auto": 700 / 900 / pu("u"),
        "reactor.choke": amps("reactor.choke") / 20,
        "line.cable": amps("line.cable") / 50,
    }
    index, peak = baseline.study.feeder.ratings.index, baseline.without[0].loading.peak
    assert {name: peak[index[name]] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert expected["line.cable"] > 0.2


def test_the_batch_solver_agrees_element_by_element(baseline):
    plan = pushing(baseline, 300, -200)
    exact, ((fast,),) = baseline.solve(0, plan, Detail.LIMITS), BatchDays(baseline).solve([plan])
    assert fast.loading.peak == pytest.approx(exact.loading.peak, abs=5e-5)
    assert set(fast.loading.element) == set(exact.loading.element) != set()


@pytest.mark.parametrize(("kw", "kvar"), [(150, 0), (0, -300), (-1200, 0)])
def test_the_two_slopes_foresee_a_loading_whichever_way_the_flow_turns(baseline, kw, kvar):
    found = baseline.study
    linear = linearise_day(found, baseline.limits, found.days[0], cosim.Plan(), None, ["u"])
    peak = baseline.solve(0, pushing(baseline, kw, kvar), Detail.LIMITS).loading.peak
    both = [rows["transformer_loading"] for rows in (linear.quantities, linear.sideways)]
    loading = np.hypot(*(r.value + r.per_kw[:, 0] * kw + r.per_kvar[:, 0] * kvar for r in both))
    foreseen = loading[np.array(both[0].where) == "autotrans.auto"].max()
    assert foreseen == pytest.approx(peak[found.feeder.ratings.index["autotrans.auto"]], abs=0.03)


def test_a_dispatcher_s_ceiling_allows_for_a_low_voltage_at_the_head(tmp_path):
    model = """
new circuit.c bus1=mv basekv=10 pu=0.95 r1=0 x1=1e-6 r0=0 x0=1e-6
new transformer.t buses=[mv lv] kvs=[10 0.4] kvas=[100 100] xhl=0.001 %loadloss=0.0001
new load.town bus1=lv kv=0.4 kw=98 pf=1 vminpu=0.5
set voltagebases=[10 0.4]
calcvoltagebases
"""
    write(tmp_path, model, "m.dss")
    text = '[circuit]\nmodel = "m.dss"\n[limits]\ntransformer_loading = 1\n'
    baseline = Cases(study(tmp_path, text), Pool(0), Progress()).baseline
    most_kw = baseline.limits.most_import_kw(baseline.study.feeder, baseline.without[0])
    # The rated current at 0.95 pu passes 95 kW.
    assert most_kw == pytest.approx(95, abs=0.01)
