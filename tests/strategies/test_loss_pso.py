import numpy as np
import pytest
from scipy.optimize import brentq

import cosim
from cosim_strategies.loss_pso.injection import size_system
from support import SCENARIOS, SUN, run

STEADY = f"""
[circuit]
model = "ieee33-uniform"
[time]
step_minutes = 60
[profiles]
load = 1
pv = {SUN}
[candidates]
buses = ["6", "7", "8"]
[plan]
strategy = "loss-pso"
population = 4
iterations = 1
errors = []
"""


@pytest.mark.parametrize(
    ("commands", "before_kw", "after_kw", "share"),
    [
        ([], 63.643, [24.722, 24.668, 24.649], 0.791),
        (["batchedit load..* model=2 pf=1"], 46.325, [11.313, 11.295, 11.291], 0.775),
    ],
    ids=["constant power", "constant impedance"],
)
def test_the_exact_search_matches_a_sweep_solver(tmp_path, commands, before_kw, after_kw, share):
    result = run(tmp_path, STEADY, settings={"circuit.commands": commands})
    buses = result.table("buses").set_index("bus").mean_loss_kw
    assert buses[["6", "7", "8"]].tolist() == pytest.approx(after_kw, abs=1e-3)
    assert result.table("sizes").loss_before_kw[0] == pytest.approx(before_kw, abs=1e-3)
    at_six = run(tmp_path, STEADY, settings={"circuit.commands": commands, "candidates.buses": "6"})
    assert (at_six.table("injection").exact_kw / 3398).tolist() == pytest.approx(
        [share] * 24, abs=1e-3
    )


def test_the_best_injection_on_baran_and_wus_feeder(tmp_path):
    settings = {"circuit.model": "ieee33", "candidates.buses": "*", "plan.exact_buses": 12}
    result = run(tmp_path, STEADY, settings=settings)
    best = result.table("buses").iloc[0]
    assert (best.bus, best.mean_loss_kw) == ("6", pytest.approx(103.966, abs=1e-3))
    assert result.table("injection").exact_kw[0] == pytest.approx(2575, abs=1)


def test_sizes_under_the_sun_of_an_equinox():
    # The sun is half a sine from 06:00 to 18:00, whose daily mean is 1 ÷ π.
    hours = (np.arange(1440) + 0.5) / 60
    sun = np.sin(np.pi * (hours - 6) / 12).clip(0)
    system = size_system(np.full(1440, 1000.0), sun, 1.0)
    # The battery charges while the sine is above its mean, and holds the area between the two.
    angle = np.arcsin(1 / np.pi)
    usable_kwh = 1000 * 12 / np.pi * (2 * np.pi * np.cos(angle) - (np.pi - 2 * angle))
    assert system[:3] == pytest.approx((1000 * np.pi, 1000 * (np.pi - 1), usable_kwh), rel=1e-5)


def test_sizes_worked_out_by_hand():
    # 100 kW for 18 dark hours draws 1800 ÷ 0.9 kWh, which 6 hours of sun must store at 90 %.
    system = size_system(np.full(4, 100.0), np.array([0, 1.0, 0, 0]), 0.9)
    charge_kw = 2000 / 0.9 / 6
    assert system == pytest.approx((100 + charge_kw, charge_kw, 2000, 600 / 0.9))


@pytest.mark.parametrize("seed", range(5))
def test_the_iteration_finds_the_root_of_the_energy_balance(seed):
    injection_kw, sun = np.random.default_rng(seed).random((2, 24)) * [[900], [1]]

    def gain(pv_kw):
        spare = pv_kw * sun - injection_kw
        return spare.clip(0).sum() * 0.8 + spare.clip(None, 0).sum() / 0.8

    assert size_system(injection_kw, sun, 0.8).pv_kw == pytest.approx(brentq(gain, 0, 1e5))


@pytest.fixture(scope="module")
def result():
    errors = [[0.0, 0.0], [0.3, 0.0], [-0.2, -0.2]]
    settings = {"plan.variants": None, "plan.efficiency": 0.9, "plan.errors": errors}
    return cosim.run(SCENARIOS / "ieee33-loss-pso.toml", settings=settings, workers=0)


def test_the_swarm_is_within_half_a_percent_of_exact(result):
    sizes = result.table("sizes")
    assert sizes.efficiency.tolist() == [1, 0.9, 0.8]
    assert (sizes.loss_after_kw / sizes.exact_loss_kw).between(1, 1.005).all()
    assert all(sizes[n].is_monotonic_increasing for n in ("pv_peak_kw", "battery_kw", "usable_kwh"))


def test_the_sized_system_delivers_the_injection_and_ends_where_it_began(result):
    steps, battery = result.steps[result.steps.case == "storage"], result.batteries
    delivered_kw = (steps.generation_kw + steps.battery_kw).to_numpy()
    assert delivered_kw == pytest.approx(result.table("injection").swarm_kw, abs=0.1)
    sized = result.summary["plan"]["batteries"][0]
    assert battery.soc.iloc[-1] == pytest.approx(sized["soc_initial"], abs=1e-6)
    assert (battery.soc.min(), battery.soc.max()) == pytest.approx((0.2, 1), abs=1e-6)
    assert battery.kw.abs().max() == pytest.approx(sized["kw"])


def test_the_table_of_forecast_errors(result):
    right, heavier, lighter = (row for _, row in result.table("forecast_error").iterrows())
    assert right.keep_schedule_loss_kw == pytest.approx(right.track_optimum_loss_kw)
    assert right.track_optimum_gain_kwh == pytest.approx(0, abs=0.1)
    # The paper's table III: at 30 % more load, approach I loses 48.202 kW for an ideal 44.339.
    assert heavier.keep_schedule_loss_kw / heavier.ideal_loss_kw == pytest.approx(1.087, abs=0.01)
    assert heavier.track_optimum_gain_kwh < -5000
    assert lighter.track_optimum_loss_kw == pytest.approx(lighter.ideal_loss_kw, rel=1e-3)
    assert lighter.keep_schedule_loss_kw > 1.05 * lighter.ideal_loss_kw
