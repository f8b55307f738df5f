import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.model.battery import Bank, follow, follow_step
from support import LOAD, SUN, run, write

share = st.floats(0.05, 1)


@st.composite
def batteries(draw):
    low, start, high = sorted(draw(st.floats(0, 1)) for _ in range(3))
    kw = draw(st.floats(1, 500))
    efficiencies = draw(share), draw(share)
    kwh, kva = draw(st.floats(1, 2000)), kw / draw(share)
    return cosim.Battery("b", "18", kw, kwh, "li-ion", *efficiencies, low, high, start, kva)


def assert_within_limits(battery, kw, kvar, soc, start, hours):
    assert (np.abs(kw) <= battery.kw * (1 + 1e-8)).all()
    assert (np.hypot(kw, kvar) <= battery.rated_kva * (1 + 1e-8)).all()
    # The charge is worked out again from the power, not taken on trust.
    stored = np.where(kw < 0, -kw * battery.charge_efficiency, -kw / battery.discharge_efficiency)
    level = start + np.cumsum(stored) * hours / battery.kwh
    assert level == pytest.approx(soc, abs=1e-6)
    assert (level >= battery.soc_min - 1e-6).all()
    assert (level <= battery.soc_max + 1e-6).all()


requests = st.lists(st.floats(-1e6, 1e6), min_size=24, max_size=24)


@given(batteries(), requests, requests)
def test_no_request_passes_a_limit(battery, kw, kvar):
    done = follow(
        Bank.of([battery]), np.array([battery.soc_initial]), np.array([kw]), np.array([kvar]), 1.0
    )
    assert_within_limits(battery, done.kw[0], done.kvar[0], done.soc[0], battery.soc_initial, 1.0)


WILD = """
import numpy as np
import cosim

class Wild(cosim.Dispatcher):
    def step(self, state):
        state.soc[:] = 0.5  # Meddling with the state must change nothing.
        return cosim.Setpoints(*np.random.default_rng(state.step).normal(0, 900, (2, 1)))

class WildAhead(cosim.DayAhead):
    def schedule(self, forecast):
        kw, kvar = np.random.default_rng(1).normal(0, 900, (2, 1, forecast.steps))
        return cosim.Schedule(kw, kvar, soc_start=np.array([7.0]))
"""
BUILT_IN = ["peak-shave", "arbitrage", "self-consumption", "volt-support", "mpc"]


@pytest.fixture
def exact_power_flow(monkeypatch):
    """At its usual tolerance, OpenDSS misplaces about 10 W beside a Mvar."""
    monkeypatch.setattr("cosim.engine.survey.repairs.TOLERANCE_PU", 1e-8)


@pytest.mark.usefixtures("exact_power_flow")
@pytest.mark.parametrize("strategy", ["wild.py:Wild", "wild.py:WildAhead", *BUILT_IN])
@settings(max_examples=4)
@given(battery=batteries())
def test_no_strategy_pushes_a_battery_past_its_limits(tmp_path, strategy, battery):
    write(tmp_path, WILD, "wild.py")
    table = "\n".join(f"{k} = {value!r}" for k, value in vars(battery).items() if k != "retired")
    result = run(
        tmp_path,
        f'[circuit]\nmodel = "ieee33"\n[time]\nstep_minutes = 60\n[profiles]\nload = {LOAD}\n'
        f'pv = {SUN}\n[[pv]]\nbus = "14"\nkw = 2500\n[[battery]]\n{table}\n'
        f'[dispatch]\nstrategy = "{strategy}"',
    )
    done = result.batteries
    start = battery.soc_max if "Ahead" in strategy else battery.soc_initial
    assert_within_limits(battery, *(done[c].to_numpy() for c in ("kw", "kvar", "soc")), start, 1.0)
    delivered = result.steps[result.steps.case == "storage"].battery_kw.to_numpy()
    assert delivered == pytest.approx(done.kw.to_numpy(), abs=0.01)


def battery(**own):
    figures = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0, "soc_initial": 0}
    return cosim.Battery("b", "1", **{"kw": 10, "kwh": 10} | figures | own)


@pytest.mark.parametrize("steps", [2, 8, 96])
def test_the_lp_buys_low_and_sells_high_at_any_step_length(steps):
    price = cosim.resample([1, 3], steps)
    lossy = battery(charge_efficiency=0.8, discharge_efficiency=0.9)
    kw = cosim.optimise_schedule(
        [lossy], steps, 24 / steps, charge_price=price, discharge_price=price
    ).kw[0]
    # 12.5 kWh fill it, and 9 come back.
    assert kw @ price * 24 / steps == pytest.approx(9 * 3 - 12.5)


def test_the_lp_leaves_a_spread_that_the_losses_would_eat():
    price = [1, 1.3]
    lossy = battery(charge_efficiency=0.75)
    assert not cosim.optimise_schedule(
        [lossy], 2, 1, charge_price=price, discharge_price=price
    ).kw.any()


def test_the_lp_levels_a_peak():
    kw = cosim.optimise_schedule(
        [battery(kwh=6)], 4, 1, net_load_kw=[2, 2, 12, 10], peak_price=1
    ).kw[0]
    assert (np.array([2, 2, 12, 10]) - kw).max() == pytest.approx(8)  # (12 − 8) + (10 − 8) = 6 kWh


def test_a_free_start_sells_before_it_buys():
    options = {"charge_price": [3, 1], "discharge_price": [3, 1]}
    assert not cosim.optimise_schedule([battery()], 2, 1, **options).kw.any()
    free = cosim.optimise_schedule([battery()], 2, 1, free_start=True, **options)
    assert free.kw[0] == pytest.approx([10, -10])
    assert free.soc_start == pytest.approx([1])


@settings(max_examples=30)
@given(st.lists(st.integers(-5, 5), min_size=5, max_size=5))
def test_the_lp_matches_brute_force_even_at_negative_prices(price):
    """Half of what is drawn is stored, so every vertex has whole kWh in store."""
    lossy = battery(kw=2, kwh=3, charge_efficiency=0.5)
    gains = []
    for levels in itertools.product(range(4), repeat=4):
        change = np.diff([0, *levels, 0])
        kw = np.where(change > 0, -2 * change, -change)
        if np.abs(kw).max() <= 2:
            gains.append(kw @ price)
    kw = cosim.optimise_schedule([lossy], 5, 1, charge_price=price, discharge_price=price).kw
    assert kw[0] @ price == pytest.approx(max(gains), abs=1e-3)
    done = follow(Bank.of([lossy]), np.zeros(1), kw, 0 * kw, 1.0)
    assert done.kw == pytest.approx(kw, abs=1e-6)
    assert done.soc[0, -1] == pytest.approx(0, abs=1e-6)


def test_a_hinge_on_one_phase_moves_only_the_battery_on_it():
    absorb = cosim.Hinge(5, above_kw=[-4, 99], shares=[0, 1])
    kw = cosim.optimise_schedule([battery(), battery()], 2, 1, charge_price=1, hinges=[absorb]).kw
    assert kw == pytest.approx(np.array([[0, 0], [-4, 4]]))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(batteries(), st.lists(st.tuples(*[st.floats(-900, 900)] * 2), min_size=1, max_size=8))
def test_step_by_step_gives_what_a_whole_schedule_does(battery, asked):
    bank, soc = Bank.of([battery]), battery.soc_initial
    kw, kvar = np.array(asked).T[:, None]
    whole = follow(bank, np.array([soc]), kw, kvar, 0.5)
    for step, pair in enumerate(asked):
        *power, soc = follow_step(np.hstack(bank)[0], soc, *pair, 0.5)
        assert power == pytest.approx([whole.kw[0, step], whole.kvar[0, step]], abs=1e-4)
        assert soc == pytest.approx(whole.soc[0, step], abs=1e-8)
