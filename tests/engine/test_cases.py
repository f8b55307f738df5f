"""Scenarios whose figures come from an independent OpenDSSDirect loop."""

import json
import tomllib

import pytest

import cosim
from support import ROOT, third_party

CASES = sorted((ROOT / "tests" / "cases").glob("*.toml"))
MASTERS = {"ieee8500": "8500-Node/Master.dss", "european-lv": "LVTestCase/Master.dss"}


def test_all_seven_are_here():
    assert len(CASES) == 7


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)
def test_case_matches_and_energy_balances(case):
    model = tomllib.loads(case.read_text(encoding="utf-8"))["circuit"]["model"]
    if model in MASTERS:
        third_party(MASTERS[model])
    elif model.startswith("../feeders/"):
        model = third_party(model.removeprefix("../feeders/"))
    result = cosim.run(case, settings={"circuit.model": model}, workers=0)

    expected = json.loads(case.with_suffix(".expected.json").read_text(encoding="utf-8"))
    for name, figures in expected.items():
        for key, value in figures.items():
            margin = {"abs": 0.002} if key.endswith("_pu") else {"rel": 0.002, "abs": 0.05}
            found = result.summary["cases"][name]["weighted"][key]
            assert found == pytest.approx(value, **margin), (name, key)

    steps = result.steps
    supplied = steps.grid_kw + steps.generation_kw + steps.battery_kw
    assert (supplied - steps.load_kw - steps.loss_kw).abs().max() < 1e-5 * steps.load_kw.max()
    if model == "ieee8500":
        assert any("24 loads (916 kW) have status=fixed" in w for w in result.summary["warnings"])
