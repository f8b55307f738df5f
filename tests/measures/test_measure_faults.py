"""Small inputs on which a measure is easily built wrongly. The values are plain OpenDSS's."""

import pytest

import cosim
from circuits import LOAD, run_on
from cosim.model.measures import KINDS
from support import fault, weighted


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("own-pv-volt-var-backwards-on-split-phase", {"v_max_pu": 1.0444}),
        ("reconductor-small-neutral-negative-loss", {"loss_kwh": 107.55, "v_min_pu": 0.9703}),
        ("one-phase-reconductor-doubled", {"loss_kwh": 179.1}),
        ("switched-capacitor-on-delta-never-opens", {"v_max_pu": 1.03, "loss_kwh": 6.1}),
    ],
)
def test_the_figures_are_those_of_the_measure_written_by_hand(name, figures):
    found = weighted(fault(f"measures/{name}"))
    for key, value in figures.items():
        assert found[key] == pytest.approx(value, abs=5e-5 if key.endswith("_pu") else 0.05)


def test_volt_var_on_a_models_own_pv_is_a_share_of_its_kva():
    steps = fault("measures/own-pv-volt-var-scaled-by-kvarmax").steps
    assert steps[steps.case == "storage"].grid_kvar.to_numpy() == pytest.approx(440, abs=0.5)


def test_a_curve_on_a_models_own_pv_needs_the_controls():
    name = "measures/own-pv-measure-with-controls-off"
    with pytest.raises(cosim.InputError, match=r"pvsystem\.p would do nothing"):
        fault(name)
    curtailed_kwh = weighted(fault(name, **{"circuit.controls": True}))["curtailed_kwh"]
    assert curtailed_kwh == pytest.approx(12_000, rel=0.01)


@pytest.mark.parametrize("limits", [{}, {"v_min_pu": 0.9, "v_max_pu": 1.1}])
def test_planned_curves_are_within_the_ranges_of_ieee_1547(limits, monkeypatch):
    tried, priced = [], cosim.Assets.priced

    def spy(assets, measure):
        tried.append(measure.values.get("curve"))
        return priced(assets, measure)

    monkeypatch.setattr(cosim.Assets, "priced", spy)
    larger = {"pv.p.kw": 5000} if limits else {}
    fault("measures/least-cost-curves-outside-ieee1547", limits=limits, **larger)
    curves = [curve for curve in tried if isinstance(curve, dict)]
    assert curves
    for curve in curves:
        if points := curve.get("volt_var"):
            v1, v2, v3, v4 = (round(v_pu, 6) for v_pu, _ in points)
            assert 0.97 <= v2 <= 1 <= v3 <= 1.03 and min(v2 - v1, v4 - v3) > 0.02 - 1e-9
        if points := curve.get("volt_watt"):
            (v1, _), (v2, _) = points
            assert 1.05 <= v1 <= 1.09 and v1 + 0.01 - 1e-9 <= v2 <= 1.1


@pytest.mark.parametrize(
    ("values", "cost"), [({"cap": 0.5}, 0), ({"cap": 0.5, "above_demand": True}, 1070), ({}, 1070)]
)
def test_a_cap_that_needs_a_link_has_a_price(values, cost):
    settings = {"plan": None, "time.hold_all_year": False}
    settings["measure"] = [{"kind": "curtailment", "where": "roof", **values}]
    settings["costs"] = {"feeder_control": 1000, "pv_link": 70}
    summary = fault("measures/feeder-following-cap-is-free", **settings).summary
    assert summary["economics"]["capital_cost"] == cost


def test_two_kinds_may_not_undo_each_others_edits(tmp_path, monkeypatch):
    def build(_kind, works, where, values):
        works.edit(where, "xmatrix=[0.1 | 0 0.1 | 0 0 0.1]")

    monkeypatch.setattr(type(KINDS["regulator"]), "build", build)
    toml = '[[measure]]\nkind = "line"\nwhere = "line.l2"\nparallel = 1\n'
    toml += '[[measure]]\nkind = "regulator"\nwhere = "line.l2"\nv_pu = 1\n'
    with pytest.raises(cosim.InputError, match=r"both set the xmatrix of line\.l2"):
        run_on(tmp_path, LOAD, toml)
