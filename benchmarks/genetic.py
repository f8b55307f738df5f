"""A planner for `yardstick.py`: a plain genetic search of the catalogue, for a given time."""

import math
import time
from contextlib import suppress

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.optimize import minimize

import cosim
from cosim_strategies.least_cost import LeastCost

POPULATION, PICKS, FIRST_GENES = 32, 3, 3
FAR_BEYOND = 1e6


def genes(study):
    """For each gene, the measures that it chooses among. A gene may also choose none."""
    assets, new = cosim.Assets(study), cosim.Measure
    curves = [{"control": "volt-var"}, {"control": "volt-var-watt"}]
    settings = [values | {"vars_at_night": False} for values in curves]
    settings += [{"control": "power-factor", "power_factor": pf} for pf in (0.95, -0.95, -0.9)]
    found = [
        [new("inverter", "*", values) for values in settings],
        [new("curtailment", "*", {"cap": cap / 50}) for cap in range(45, 0, -1)],
    ]
    for name, control in assets.regulators.items():
        volts = control.volts_per_pu * np.arange(0.97, 1.051, 0.005)
        bands = control.band, round(0.0125 * control.volts_per_pu, 1)
        values = [{"vreg": round(v, 1), "band": band} for band in bands for v in volts.tolist()]
        found.append([new("setting", name, own) for own in values])
    fixed = [name for name, unit in assets.transformers.items() if not unit.regulated]
    taps = [new("setting", name, {"tap": t}) for name in fixed for t in (0.95, 0.975, 1.025, 1.05)]
    lines = [name for name, line in assets.lines.items() if not line.switch]
    found.append([new("regulator", n, {"v_pu": v}) for n in lines for v in (1, 1.02, 1.035)])
    several = []
    for kind, places in (
        ("capacitor", study.candidates),
        ("line", lines),
        ("transformer", assets.transformers),
    ):
        several.append([one for place in places for one in sizes(assets, kind, place)])
    found = [buildable(assets, own) for own in found]
    for own in (*several, taps):
        found += [buildable(assets, own)] * PICKS
    return [choices for choices in found if choices]


def buildable(assets, measures):
    found = []
    for measure in measures:
        with suppress(cosim.InputError):
            assets.priced(measure)
            found.append(measure)
    return found


def sizes(assets, kind, place):
    try:
        return assets.upgrades(kind, place)
    except cosim.InputError:
        return []


class Designs(Problem):
    """Scored on a few days. One that would be the best so far is judged on the year."""

    def __init__(self, evaluator):
        self.genes, self.year = genes(evaluator.study), evaluator
        self.best, self.best_npv = cosim.Plan(), -math.inf
        idle = evaluator.replay(cosim.Plan(), confirm=False)
        flow_kw, days = idle.envelope.grid_kw, idle.study.days
        hardest = {days[end(flow_kw) // idle.study.steps].date for end in (np.argmin, np.argmax)}
        self.days = evaluator.variant({"time.add_days": sorted(hardest)})
        self.days.aim(cosim.Objective(score, maximise=["npv"]))
        self.to_beat = -math.inf
        # Half of each gene's range chooses nothing, so that a mutation can drop a measure.
        most = np.array([len(choices) for choices in self.genes])
        super().__init__(n_var=len(most), n_ieq_constr=1, xl=-most, xu=most - 1, vtype=int)

    def plan(self, values):
        chosen = (own[int(v)] for own, v in zip(self.genes, values, strict=True) if v >= 0)
        return cosim.Plan(measures=tuple({(m.kind, m.where): m for m in chosen}.values()))

    def _evaluate(self, values, out, **_):
        scored = self.days.evaluate([self.plan(own) for own in values])
        npvs = np.array([one.figures.get("npv", -math.inf) for one in scored])
        beyond = np.minimum([one.violation for one in scored], FAR_BEYOND)
        for number in np.argsort(-npvs):
            if not beyond[number] and npvs[number] > self.to_beat:
                beyond[number] = self.judge(scored[number].plan, npvs[number])
        out["F"], out["G"] = np.minimum(-npvs, FAR_BEYOND**2), beyond

    def judge(self, plan, npv_on_days):
        solved = self.year.replay(plan, confirm=False)
        if solved.failure or solved.violations:
            return sum(found.excess for found in solved.violations) or FAR_BEYOND
        self.to_beat = npv_on_days
        if solved.economics.npv > self.best_npv:
            self.best, self.best_npv = plan, solved.economics.npv
        return 0.0


def score(solution):
    return {"npv": solution.economics.npv}


class Genetic(LeastCost):
    class Options(LeastCost.Options):
        seconds: float = 60

    def plan(self, study, evaluator):
        ends, problem = time.perf_counter() + self.options.seconds, Designs(evaluator)
        random = np.random.default_rng(study.seed)
        first = random.integers(0, problem.xu + 1, (POPULATION, problem.n_var))
        unused = random.random(first.shape) > FIRST_GENES / problem.n_var
        search = GA(
            POPULATION,
            sampling=np.where(unused, -1 - first, first),
            crossover=UniformCrossover(),
            mutation=PM(prob=1, eta=3, vtype=float, repair=RoundingRepair()),
        )
        minimize(problem, search, ("time", ends - time.perf_counter()), seed=study.seed)
        return cosim.Outcome(problem.best)
