"""Elements of next to no impedance, held to plain OpenDSS on a circuit without them."""

import numpy as np
import pytest

import cosim
from circuits import LOAD, case_steps, grid_and_loss_kw, plain, run_on
from support import ROOT, outside_data, run, write

FAR_LOAD = "new load.x bus1=x kv=12.47 kw=400 kvar=100 vminpu=0.7 vmaxpu=1.3\n"
BUSBAR = "new linecode.bar r1={z} x1={z} r0={z} x0={z} c1=0 c0=0 units=km normamps=10\n"
STUBS = {
    "line code": BUSBAR.format(z=1e-4) + "new line.j b x linecode=bar length=0.001 units=m\n",
    "resistance": "new line.j b x r1=1e-9 x1=0 r0=1e-9 x0=0 c1=0 c0=0 length=0.001\n",
    "far below rounding": "new line.j b x r1=1e-20 x1=0 r0=1e-20 x0=0 c1=0 c0=0\n",
    "one sequence": "new line.j b x r1=1e-11 x1=0 r0=1e-5 x0=0 c1=0 c0=0\n",
    "geometry": "new wiredata.w gmrac=0.01 rac=0.3 runits=km gmrunits=m diam=0.02 radunits=m\n"
    "new linegeometry.g nconds=3 nphases=3 units=m cond=1 wire=w x=0 h=9"
    " cond=2 wire=w x=1 h=9 cond=3 wire=w x=2 h=9\n"
    "new line.j b x geometry=g length=1e-8 units=m\n",
    "reactor": "new reactor.j bus1=b bus2=x r=1e-11 x=1e-11\n",
    "transformer": "new transformer.j buses=[b x] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1e-11"
    " %loadloss=1e-11 ppm=0\n",
}
SANE = "r1=0 x1=1000 r0=0 x0=1000"
"""A milliohm, over the busbar's length."""
TOLERANCE_KW = 2e-3
"""What the solver's tolerance leaves of a megawatt at the first step."""
NOISE_KW = 2e-4


def flows_kw(result):
    return case_steps(result)[["grid_kw", "loss_kw"]].to_numpy()


@pytest.mark.parametrize("kind", STUBS)
def test_a_stub_joins_its_buses(tmp_path, kind):
    result = run_on(tmp_path, LOAD + STUBS[kind] + FAR_LOAD)
    joined = grid_and_loss_kw(plain(LOAD + FAR_LOAD.replace("bus1=x", "bus1=b")))
    assert np.abs(flows_kw(result) - joined).max() < TOLERANCE_KW
    said = " ".join(result.summary["warnings"])
    assert ".j is too small to compute with" in said
    assert "as prepared" not in said


def test_a_source_without_impedance_is_a_stiff_one(tmp_path):
    source = "edit vsource.source r1=0 x1={x} r0=0 x0={x}\n"
    stiff = grid_and_loss_kw(plain(LOAD + source.format(x=1e-5)))
    result = run_on(tmp_path, LOAD + source.format(x=1e-13))
    assert np.abs(flows_kw(result) - stiff).max() < TOLERANCE_KW


def test_an_open_stub_stays_open_and_draws_nothing(tmp_path):
    tie = "new line.j a b r1=1e-13 x1=3e-13 r0=7e-13 x0=9e-13 c1=0 c0=0\nopen line.j 2\n"
    result = run_on(tmp_path, LOAD + tie)
    assert np.abs(flows_kw(result) - grid_and_loss_kw(plain(LOAD))).max() < TOLERANCE_KW


def test_stubs_side_by_side_keep_their_shares_and_ratings(tmp_path):
    pair = "new line.j b x linecode=bar length=1 units=m\n"
    pair += "new line.k b x linecode=bar length=2 units=m\n"
    result = run_on(tmp_path, BUSBAR.format(z=1e-8) + pair + FAR_LOAD)
    sane = plain(BUSBAR.format(z=0.1) + pair + FAR_LOAD)
    sane.Circuit.SetActiveElement("line.j")
    (overload,) = result.summary["overloads"]
    assert overload["element"] == "line.j"
    assert overload["loading"] == pytest.approx(sane.CktElement.CurrentsMagAng()[0] / 10, rel=1e-5)


def test_a_stub_keeps_a_rating_that_its_code_gets_later(tmp_path):
    stub = STUBS["line code"].replace(" normamps=10", "") + "edit linecode.bar normamps=10\n"
    (overload,) = run_on(tmp_path, stub + FAR_LOAD).summary["overloads"]
    assert (overload["element"], overload["rating"]) == ("line.j", "10 A")


def test_an_ordinary_switch_is_left_as_it_is(tmp_path):
    result = run_on(tmp_path, LOAD + "new line.j b x switch=yes\n" + FAR_LOAD)
    assert result.summary["warnings"] == []


def test_no_impedance_at_all_is_still_refused(tmp_path):
    with pytest.raises(cosim.InputError):
        run_on(tmp_path, LOAD + "new line.j b x r1=0 x1=0 r0=0 x0=0 c1=0 c0=0\n" + FAR_LOAD)


def test_a_busbar_at_46_kv_leaves_no_noise_in_the_loss(tmp_path):
    """A load that creeps up by a watt a step has a loss that follows it."""
    master = ROOT / "tests/faults/search/busbar-stub-refused/m.dss"
    load = np.linspace(1, 1.00006, 24).tolist()
    text = f"[circuit]\nmodel = '{master}'\n[time]\nstep_minutes = 60\n[profiles]\nload = {load}"
    found = flows_kw(run(tmp_path, text))
    sane = master.read_text(encoding="utf-8").replace("r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4", SANE)
    engine = plain(f"clear\n{sane}")
    for step, multiplier in enumerate(load):
        engine.Text.Command(f"solve loadmult={multiplier}")
        assert found[step] == pytest.approx(grid_and_loss_kw(engine), abs=NOISE_KW)


YEAR = """
[time]
step_minutes = 60
hold_all_year = true
[profiles]
load = "builtin:residential"
pv = "builtin:pv"
[select_days]
method = "weather"
[pv_fleet]
penetration = 1.0
[limits]
line_loading = "rating"
transformer_loading = "rating"
"""


def test_the_batch_solver_screens_a_year_behind_a_busbar(tmp_path):
    master = outside_data("feeders/SecondaryTestCircuit_modified/Master.DSS")
    longer = "edit line.mdv_sub_1_hsb r1=0 x1=1e-3 r0=0 x0=1e-3 length=1 units=none"
    years = []
    for commands in ([], [longer]):
        text = f"[circuit]\nmodel = '{master}'\ncommands = {commands}\n{YEAR}"
        years.append(cosim.run(write(tmp_path, text), workers=0).summary["year_check"])
    assert years[0]["engine"] == "batch"
    assert years[0]["disagreement"]["loss"] < 1e-4
    for name in ("loss_kwh", "import_kwh", "transformer_loading"):
        found, sane = (year["figures"][name]["year"] for year in years)
        assert found == pytest.approx(sane, rel=1e-4)
