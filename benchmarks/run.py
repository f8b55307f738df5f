"""Measure what docs/explanation/performance.md reports. Run it on an idle machine.

Usage: python benchmarks/run.py [NAME]...
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import inverters
import many_meters
import measure
import no_foresight
import searching
import stepping
import years

import hosting

YEAR = """
[circuit]
model = "{model}"
[profiles]
load = {{ builtin = "residential", scale = 1.2 }}
pv = "builtin:pv"
[select_days]
method = "year"
[pv_fleet]
penetration = 0.5
[[battery]]
bus = "{bus}"
kw = 500
kwh = 2000
"""


def _cost(done):
    return f"{done.seconds:.1f} s, {done.peak_mb:,.0f} MB"


def _plan(done):
    batteries, figures = done.summary["plan"]["batteries"], done.figures
    money = done.summary["economics"]
    return (
        f"feasible {done.summary['feasible']}, {len(batteries)} units,"
        f" {sum(b['kw'] for b in batteries):,.0f} kW, {sum(b['kwh'] for b in batteries):,.0f} kWh,"
        f" capital {money['capital_cost']:,.0f}, NPV {money['npv']:,.0f},"
        f" loss {figures['loss_kwh']:,.1f} kWh, reverse {figures['reverse_kwh']:.1f} kWh,"
        f" {figures['v_min_pu']:.4f} to {figures['v_max_pu']:.4f} pu"
    )


def full_size():
    for b in (0.015, 0.020, 0.025):
        done = measure.run("ieee8500-ga-weighted", {"plan.b": b})
        days = done.search["candidate_days"]
        yield f"b = {b}: {_cost(done)}, {days:,} candidate-days, report {done.report_mb:.1f} MB"
        yield f"  {_plan(done)}"
        yield f"  {done.search['figures']}"


def scaling():
    for population in (50, 500):
        settings = {"population": population, "generations": 10, "most_generations": 10}
        done = measure.run("ieee33-ga-weighted", {f"plan.{k}": v for k, v in settings.items()})
        count, seconds = done.search["candidates"], done.search["seconds"]
        yield f"{count:,} candidates: search {seconds:.1f} s, {done.peak_mb:,.0f} MB"


def network_lp():
    for seed in range(1, 6):
        done = measure.run("lv-npv", {"seed": seed})
        yield f"lv-npv, seed {seed}: {_cost(done)}; {_plan(done)}"
    for name in ("lv-network-lp", "ieee8500-network-lp"):
        done = measure.run(name)
        yield f"{name}: {_cost(done)}; {_plan(done)}"


def least_cost():
    for name in ("ieee33-least-cost", "lv-least-cost", "ieee8500-least-cost"):
        done = measure.run(name)
        kinds = sorted({one["kind"] for one in done.summary["plan"]["measures"]})
        yield f"{name}: {_cost(done)}; {', '.join(kinds) or 'no measures'}; {_plan(done)}"
        for row in done.summary["alternatives"]:
            yield "  {name}: feasible {feasible}, capital {capital_cost}, NPV {npv}".format(**row)


def _year(model, bus):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "year.toml"
        file.write_text(YEAR.format(model=model, bus=bus), encoding="utf-8")
        done = measure.run(file)
    yield f"{model}, {len(done.summary['cases']['storage']['days'])} days: {_cost(done)}"


def _power_flow():
    import power_flow  # Only this one needs the `benchmark` extra.

    return power_flow.compare()


def scenarios():
    command = [sys.executable, "-m", "cosim", "--help"]
    seconds = measure.best_seconds(lambda: subprocess.run(command, capture_output=True, check=True))
    yield f"cosim --help: {seconds:.2f} s"
    for name in ("quickstart", "ieee33-ga-weighted", "ieee33-pareto", "ieee33-loss-pso"):
        yield f"{name}: {_cost(measure.run(name))}"
    yield f"lv-season-rule: {_cost(measure.run('lv-season-rule'))}"


BENCHMARKS = {
    "scenarios": scenarios,
    "power-flow": _power_flow,
    "search": searching.whole,
    "short-search": searching.short,
    "two-workers": searching.two_workers,
    "inverters": inverters.compare,
    "stepping": stepping.compare,
    "scaling": scaling,
    "full-size": full_size,
    "network-lp": network_lp,
    "least-cost": least_cost,
    "year": lambda: _year("ieee33", "18"),
    "large-year": lambda: _year("ieee8500", "m1069133"),
    "screened-year": years.screened,
    "lp-year": years.dispatchers,
    "hosting-123": lambda: hosting.against_bisection("IEEE123Master.dss"),
    "hosting-ckt5": lambda: hosting.against_bisection("Master_ckt5.dss"),
    "hosting-8500": lambda: hosting.against_bisection("8500-Node/Master.dss"),
    "meters": many_meters.reading,
    "meters-year": many_meters.year,
    "shares": no_foresight.shares,
    "sam": no_foresight.against_sam,
    "controller-year": no_foresight.speed,
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if not set(names) <= set(BENCHMARKS):
        sys.exit(f"{__doc__}\nNames: {', '.join(BENCHMARKS)}")
    for name in names:
        print(f"# {name}", flush=True)
        for line in BENCHMARKS[name]():
            print(line, flush=True)
