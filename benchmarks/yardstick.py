"""`least-cost` against a plain genetic search of the same catalogue that runs ten times as long.

Usage: python benchmarks/yardstick.py SCENARIO.toml...

Each scenario is a `least-cost` one, such as `cosim init MASTER --plan` writes. Batteries are left
out of both searches. The genetic one shares nothing with the planner but the scenario's defaults.
"""

import sys
from pathlib import Path

import measure

KINDS = ["inverter", "curtailment", "setting", "capacitor", "regulator", "line", "transformer"]
LONGER, WITHIN = 10, 0.05
GENETIC = Path(__file__).resolve().with_name("genetic.py")


def compare(file):
    usual = {"plan.measures": KINDS}
    ours = measure.run(file, usual)
    genetic = {"plan.strategy": f"{GENETIC}:Genetic", "plan.seconds": LONGER * ours.seconds}
    theirs = measure.run(file, usual | genetic)
    npv, rival = (done.summary["economics"]["npv"] for done in (ours, theirs))
    holds = [done.summary["feasible"] for done in (ours, theirs)]
    good = holds[0] and (not holds[1] or npv >= rival - WITHIN * abs(rival))
    print(
        f"{file.stem}: least-cost {ours.seconds:.0f} s, NPV {npv:,.0f}, feasible {holds[0]};"
        f" genetic {theirs.seconds:.0f} s, {theirs.search['candidates']:,} designs, NPV"
        f" {rival:,.0f}, feasible {holds[1]}{'' if good else '  SHORT'}",
        flush=True,
    )
    return good


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    results = [compare(Path(name).resolve()) for name in sys.argv[1:]]
    sys.exit(not all(results))
