import datetime as dt
import math

import numpy as np
import opendssdirect
import pytest

from cosim.scenario.bundled import bundled_profile
from cosim.scenario.catalogue import locate


@pytest.fixture(scope="module")
def solve():
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)

    def run(name, *commands):
        for command in (f'redirect "{locate(name)}"', *commands, "set tolerance=1e-9", "solve"):
            dss.Text.Command(command)
        assert dss.Solution.Converged()
        return dss

    return run


def loss_kw(dss):
    return dss.Circuit.Losses()[0] / 1000


def low_voltages_pu(dss):
    phasors = np.array(dss.Circuit.AllBusVolts()).view(complex)
    volts = dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))
    return {
        node: abs(volt - volts.get(node[:-1] + "4", 0)) / (400 / math.sqrt(3))
        for node, volt in volts.items()
        if not node.startswith("mv.") and not node.endswith(".4")
    }


def generator(bus, kv, kw, phases=3):
    name = bus.partition(".")[0]
    return f"new generator.{name} bus1={bus} phases={phases} kv={kv} kw={kw} pf=1 vmaxpu=1.3"


@pytest.mark.parametrize("name", ["ieee33", "ieee33-uniform", "lv-unbalanced", "lv-160"])
def test_feeder_is_drawable_constant_power_and_within_its_line_ratings(solve, name):
    dss = solve(name)
    places = set()
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined() and dss.Bus.kVBase() > 0
        places.add((dss.Bus.X(), dss.Bus.Y()))
    assert len(places) == dss.Circuit.NumBuses()
    for load in dss.Loads:
        assert (load.Model(), load.Vminpu(), load.Vmaxpu()) == (1, 0.7, 1.3)
        assert sum(dss.CktElement.Powers()[::2]) == pytest.approx(load.kW(), rel=1e-5)
    for line in dss.Lines:
        assert max(dss.CktElement.CurrentsMagAng()[::2]) < line.NormAmps()


def test_ieee33_gives_the_published_figures(solve):
    dss = solve("ieee33")
    assert dss.Circuit.AllBusNames() == [str(bus) for bus in range(1, 34)]
    assert loss_kw(dss) == pytest.approx(202.677, abs=1e-3)
    dss.Circuit.SetActiveBus("18")
    assert dss.Bus.puVmagAngle()[0] == pytest.approx(0.91309, abs=1e-5)
    dss = solve("ieee33", generator("6", 12.66, 2575))
    assert loss_kw(dss) == pytest.approx(103.966, abs=1e-3)


@pytest.mark.parametrize(
    ("command", "share", "before_kw", "after_kw"),
    [("", 0.791, 63.643, 24.722), ("batchedit load..* model=2 pf=1", 0.775, 46.325, 11.313)],
)
def test_uniform_feeder_matches_a_sweep_solver(solve, command, share, before_kw, after_kw):
    assert loss_kw(solve("ieee33-uniform", command)) == pytest.approx(before_kw, abs=1e-3)
    dss = solve("ieee33-uniform", command, generator("6", 10, share * 3398))
    assert loss_kw(dss) == pytest.approx(after_kw, abs=1e-3)


def test_unbalanced_feeder_has_the_papers_peak(solve):
    dss = solve("lv-unbalanced")
    assert dss.Solution.Frequency() == 50
    assert dss.Loads.AllNames() == [f"home_{number}" for number in range(1, 138)]
    on_a = [
        (load.kW(), load.kvar())
        for load in dss.Loads
        if dss.CktElement.BusNames()[0].endswith(".1.4")
    ]
    assert np.sum(on_a, axis=0) == pytest.approx([19.6, 9])
    assert 0.95 < min(low_voltages_pu(dss).values()) < 0.955


def test_pv_on_phase_a_exports_and_passes_the_voltage_limit(solve):
    load, pv = (bundled_profile(n).day(dt.date(2016, 6, 9), 96)[52] for n in ("residential", "pv"))
    units = [generator(f"{end}.1.4", 0.231, 5 * pv, 1) for end in ("p16", "p22", "p35", "p40")]
    dss = solve("lv-unbalanced", f"set loadmult={load}", *units)
    volts = low_voltages_pu(dss)
    assert 1.05 < volts["p16.1"] == max(volts.values()) < 1.07
    dss.Circuit.SetActiveElement("transformer.substation")
    a, b, c = dss.CktElement.Powers()[8:14:2]  # into the low-voltage winding
    assert a > 0 > max(b, c)


@pytest.mark.parametrize(
    ("months", "least", "most"), [((12, 1, 2), 1.0, 1.5), ((3, 4, 5, 9, 10, 11), 0.85, 1.0)]
)
def test_lv_160_is_overloaded_with_room_to_recharge(solve, months, least, most):
    rated, share, net_kw = season_day(solve("lv-160"), months)
    assert (net_kw - 0.85 * 250 * 0.9).clip(0).sum() < 0.75 * (191 - net_kw[:28]).sum()
    step = net_kw.argmax()
    edits = [f"batchedit load.{g}_.* kw={kw[0] * share[g][step]}" for g, kw in rated.items()]
    dss = solve("lv-160", *edits)
    assert least < math.hypot(*dss.Circuit.TotalPower()) / 250 < most
    assert all(0.9 < volts < 1.1 for volts in low_voltages_pu(dss).values())


def test_lv_160_has_a_surplus_in_summer(solve):
    rated, _, net_kw = season_day(solve("lv-160"), (6, 7, 8))
    assert len(rated["home"]) == 160
    assert net_kw.min() < 0


def season_day(dss, months):
    """Each group's ratings and mean day, and the net load with 40 PV units of 6 kWp."""
    profiles = {"home": "residential", "hp": "heat-pump", "ev": "ev", "pv": "pv"}
    rows = [date.month in months for date in bundled_profile("pv").dates()]
    share = {group: bundled_profile(name).values[rows].mean(0) for group, name in profiles.items()}
    rated = {}
    for load in dss.Loads:
        rated.setdefault(load.Name().partition("_")[0], []).append(load.kW())
    return rated, share, sum(sum(kw) * share[g] for g, kw in rated.items()) - 240 * share["pv"]
