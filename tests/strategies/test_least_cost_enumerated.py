"""`least-cost` against every combination of a small catalogue, on seeded feeders.

Neither enumeration shares the planner's search. On a feeder with no impedance, each combination and
its cheapest batteries are costed here, with no part of cosim. On one with losses and voltage drops,
cosim's evaluator scores each combination, and any batteries come from `network-lp`.
COSIM_TEST_CASES=23 runs all the cases, which takes some minutes.
"""

import itertools
import os

import numpy as np
import pytest
from scipy.optimize import linprog

import cosim
from cosim_strategies.network_lp import NetworkLp
from support import LOAD, SUN, run, write

ALL_SEEDS = range(int(os.environ.get("COSIM_TEST_CASES", "0")))
KINDS = (
    ["setting", "line", "transformer", "capacitor"],
    ["inverter", "curtailment", "setting", "transformer"],
    ["battery", "line", "transformer"],
)
CIRCUIT = """
new circuit.c bus1=mv basekv=10 pu=1 mvasc3=200 mvasc1=200
new transformer.t buses=[mv lv] kvs=[10 0.4] kvas=[{kva} {kva}] xhl=4 %loadloss=1.2
new linecode.thin r1=0.32 x1=0.08 r0=0.32 x0=0.08 c1=0 c0=0 units=km normamps=220
new line.a bus1=lv bus2=a linecode=thin length={metres[0]} units=m
new line.b bus1={fork} bus2=b linecode=thin length={metres[1]} units=m
new load.a bus1=a kv=0.4 kw={kw[0]} pf=0.92 vminpu=0.6
new load.b bus1=b kv=0.4 kw={kw[1]} pf=0.92 vminpu=0.6
set voltagebases=[10 0.4]
calcvoltagebases
"""
SCENARIO = """
[circuit]
model = "m.dss"
[time]
step_minutes = 60
[profiles]
load = {load}
pv = {sun}
price = [{price}]
[[pv]]
name = "roof"
bus = "b"
kw = {pv_kw}
[limits]
v_min_pu = {v_min}
line_loading = 1
transformer_loading = 1
[economics]
metering = "feeder"
[technologies.li-ion]
cost_per_kw = {battery}
cost_per_kwh = {battery}
[costs]
transformers = [{{ kva = 160, cost = {prices[0]} }}, {{ kva = 400, cost = {prices[1]} }}]
lv_lines = [{{ amps = 360, r_ohm_per_km = 0.125, cost_per_m = {per_m} }}]
capacitors = [{{ kvar = 25, cost = {prices[2]} }}]
"""


def scenario(folder, seed):
    random, sunny = np.random.default_rng(seed), "inverter" in KINDS[seed % 3]
    circuit = CIRCUIT.format(
        kva=random.choice([100, 125]),
        metres=random.integers(100, 300, 2),
        fork=random.choice(["a", "lv"]),
        kw=random.integers(25, 45, 2) if sunny else random.integers(45, 80, 2),
    )
    write(folder, circuit, "m.dss")
    small = random.integers(8000, 25000)
    return SCENARIO.format(
        load=LOAD,
        sun=SUN,
        price=random.uniform(0.02, 0.1),
        pv_kw=random.integers(130, 190) if sunny else random.integers(0, 60),
        v_min=0.9 if sunny else 0.95,
        battery=random.integers(30, 150),
        prices=[small, small + random.integers(2000, 9000), random.integers(2000, 9000)],
        per_m=random.integers(60, 160),
    )


class Enumeration(cosim.Planner):
    class Options(cosim.Options):
        measures: tuple[str, ...]

    default_limits = NetworkLp.default_limits

    def choices(self, assets):
        """For each thing that can be changed, the ways to change it."""
        new = cosim.Measure

        def sizes(kind, where):
            return [m for m in assets.upgrades(kind, where) if m.values.get("parallel", 1) == 1]

        inverters = [{"control": c, "vars_at_night": False} for c in ("volt-var", "volt-var-watt")]
        inverters += [{"control": "power-factor", "power_factor": pf} for pf in (-0.95, -0.9)]
        by_kind = {
            "transformer": [sizes("transformer", "transformer.t")],
            "line": [sizes("line", name) for name in assets.lines],
            "capacitor": [sizes("capacitor", bus) for bus in "ab"],
            "setting": [
                [new("setting", "transformer.t", {"tap": t}) for t in (0.975, 1.025, 1.05)]
            ],
            "inverter": [[new("inverter", "roof", values) for values in inverters]],
        }
        return [[None, *ways] for kind in self.options.measures for ways in by_kind.get(kind, ())]

    def plan(self, study, evaluator):
        """The cheapest first, until the price alone rules out the rest."""
        assets, money = cosim.Assets(study), study.economics
        evaluator.aim(cosim.Objective(lambda s: {"npv": s.economics.npv}, maximise=["npv"]))
        (best,) = evaluator.confirm([cosim.Plan()])
        # The price is flat and the loads are of constant power, so only losses can be saved.
        years = cosim.present_value_factor(money.years, money.discount_rate)
        most_saved = best.figures["loss_kwh"] * study.days[0].profiles["price"][0] * 365 * years
        combinations = [tuple(filter(None, c)) for c in itertools.product(*self.choices(assets))]
        prices = [sum(map(assets.present_cost, measures)) for measures in combinations]
        for price, measures in sorted(zip(prices, combinations, strict=True), key=lambda p: p[0]):
            if best.feasible and most_saved - price < best.figures["npv"]:
                break
            for plan in self.completions(evaluator, measures):
                (found,) = evaluator.confirm([plan])
                best = min(best, found, key=lambda one: one.rank)
                lost = best.feasible and found.figures["npv"] < best.figures["npv"]
                if "curtailment" in self.options.measures and (found.feasible or lost):
                    break  # A lower cap only loses more.
        return best.plan

    def completions(self, evaluator, measures):
        yield cosim.Plan(measures=measures)
        if "battery" in self.options.measures:
            yield self.with_batteries(evaluator, measures)
        for cap in range(47, 10, -1) if "curtailment" in self.options.measures else ():
            capped = cosim.Measure("curtailment", "roof", {"cap": cap / 50})
            yield cosim.Plan(measures=(*measures, capped))

    def with_batteries(self, evaluator, measures):
        there = evaluator.at(measures=measures)
        plan = NetworkLp(NetworkLp.Options()).plan(there.study, there).plan
        return plan.plus(cosim.Plan(measures=measures))


@pytest.mark.parametrize("seed", ALL_SEEDS or (4, 12))
def test_it_is_within_two_percent_of_the_best_combination(tmp_path, seed):
    text, kinds = scenario(tmp_path, seed), KINDS[seed % 3]
    best, found = (
        run(
            tmp_path,
            text,
            settings={"plan": {"strategy": name, "measures": kinds}},
            engine="opendss",
        ).summary
        for name in (f"{__file__}:Enumeration", "least-cost")
    )
    ours, theirs = found["economics"]["npv"], best["economics"]["npv"]
    print(f"seed {seed}: NPV {ours:,.0f} against {theirs:,.0f}")
    assert best["feasible"] and found["feasible"]
    assert ours >= theirs - 0.02 * abs(theirs)


# With no impedance, each branch carries just the loads and batteries beyond it.
LOSSLESS = """
new circuit.c bus1=mv basekv=10 r1=0 x1=1e-6 r0=0 x0=1e-6
new transformer.t buses=[mv near] kvs=[10 0.4] kvas=[100 100] xhl=0.001 %loadloss=0.0001
new line.a bus1=near bus2=far r1=1e-3 x1=1e-3 r0=1e-3 x0=1e-3 c1=0 c0=0 units=km length=0.001
~ normamps=100
new load.near bus1=near kv=0.4 kw={near_kw} pf=1
new load.far bus1=far kv=0.4 kw={far_kw} pf=1
set voltagebases=[10 0.4]
calcvoltagebases
"""
YEARS, RATE, PRICE, EFFICIENCY, SOC_MIN = 10, 0.05, 0.1, 0.9, 0.2
HOURLY = np.repeat(LOAD, 2)
KW_PER_AMP = 0.4 * 3**0.5
# Nothing wears out within the horizon, or is left after it.
PLAIN = f"""
circuit.model = "m.dss"
time.step_minutes = 60
profiles = {{ load = {HOURLY.tolist()}, price = [{PRICE}] }}
limits = {{ line_loading = 1, transformer_loading = 1 }}
economics = {{ metering = "feeder", years = {YEARS}, discount_rate = {RATE} }}
plan = {{ strategy = "least-cost", measures = ["battery", "line", "transformer"] }}
costs = {{ line_years = {YEARS}, transformer_years = {YEARS} }}
[technologies.li-ion]
charge_efficiency = {EFFICIENCY}
discharge_efficiency = {EFFICIENCY}
soc_min = {SOC_MIN}
min_hours = 0
upkeep_per_kw_year = 0
calendar_years = {YEARS}
converter_years = {YEARS}
cycle_life = [[1, 1e6]]
"""


def cheapest_batteries(near_kw, far_kw, transformer_kw, line_kw, per_kw, per_kwh):
    """The present cost of a battery at each bus that keeps both branches within their ratings."""
    hours = len(HOURLY)
    # One battery's columns: its kW and kWh, and each hour's charge, discharge and usable energy.
    kw, kwh, charge, discharge, energy = np.split(
        np.eye(2 + 3 * hours), [1, 2, 2 + hours, 2 + 2 * hours]
    )
    within = np.vstack([charge - kw, discharge - kw, energy - (1 - SOC_MIN) * kwh])
    balance = energy - np.roll(energy, 1, axis=0) - EFFICIENCY * charge + discharge / EFFICIENCY
    drawn = charge - discharge
    per_daily_kwh = PRICE * 365 * (1 - (1 + RATE) ** -YEARS) / RATE
    cost = per_kw * kw[0] + per_kwh * kwh[0] + per_daily_kwh * drawn.sum(axis=0)

    each, both, far_only = np.eye(2), [[1, 1]], [[0, 1]]
    room_kw = [transformer_kw - (near_kw + far_kw) * HOURLY, line_kw - far_kw * HOURLY]
    found = linprog(
        np.tile(cost, 2),
        np.vstack([np.kron(each, within), np.kron(both, drawn), np.kron(far_only, drawn)]),
        np.concatenate([np.zeros(2 * len(within)), *room_kw]),
        np.kron(each, balance),
        np.zeros(2 * hours),
    )
    return found.fun if found.success else np.inf


@pytest.mark.parametrize(
    ("near_kw", "far_kw", "transformer", "line", "winner"),
    [
        (35, 80, 20_000, 15_000, {"battery"}),
        (65, 76, 12_000, 15_000, {"battery", "transformer"}),
        (10, 98, 20_000, 6_000, {"battery", "line"}),
        (45, 95, 9_000, 6_000, {"line", "transformer"}),
    ],
)
def test_it_finds_the_best_mix_of_wires_and_batteries(
    tmp_path, near_kw, far_kw, transformer, line, winner
):
    per_kw, per_kwh = 100, 200
    # Either upgrade carries the whole peak, so no other that is on offer could be better.
    transformers = [(set(), 100, 0), ({"transformer"}, 250, transformer)]
    lines = [(set(), 100 * KW_PER_AMP, 0), ({"line"}, 360 * KW_PER_AMP, line)]
    designs = []
    for pair in itertools.product(transformers, lines):
        kinds, ratings_kw, prices = zip(*pair, strict=True)
        storing = cheapest_batteries(near_kw, far_kw, *ratings_kw, per_kw, per_kwh)
        designs.append((sum(prices) + storing, set.union(*kinds, ["battery"] if storing else [])))
    least, best = min(designs, key=lambda design: design[0])
    assert best == winner

    write(tmp_path, LOSSLESS.format(near_kw=near_kw, far_kw=far_kw), "m.dss")
    settings = {
        "technologies.li-ion.cost_per_kw": per_kw,
        "technologies.li-ion.cost_per_kwh": per_kwh,
        "costs.transformers": [{"kva": 250, "cost": transformer}],
        "costs.lv_lines": [{"amps": 360, "r_ohm_per_km": 1e-4, "cost_per_m": line}],
    }
    summary = run(tmp_path, PLAIN, settings=settings).summary
    built = {measure["kind"] for measure in summary["plan"]["measures"]}
    if summary["plan"]["batteries"]:
        built.add("battery")
    assert summary["feasible"] and built == winner
    assert summary["economics"]["npv"] == pytest.approx(-least, rel=5e-3)
