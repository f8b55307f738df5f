"""The bus and hourly injections of least mean loss, and the PV and battery that deliver them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field
from pymoo.algorithms.soo.nonconvex.pso import PSO

import cosim
from cosim_strategies import common
from cosim_strategies.common import Floats, Size

HOURS = 24
OBJECTIVE_NAME = "mean_loss_kw"
# Each round fits a parabola through three points this far apart, as a share of the range.
_SPANS = (0.25, 0.03, 0.004)


class SwarmOptions(cosim.Options):
    population: int = Field(
        200, ge=2, le=common.MAX_POPULATION, description="The number of particles in the swarm."
    )
    iterations: int = Field(
        100, ge=1, le=common.MAX_GENERATIONS, description="The number of iterations."
    )
    w: float = Field(0.85, ge=0, le=1, description="The particles' inertia.")
    c1: float = Field(0.5, ge=0, le=4, description="Pull towards a particle's own best.")
    c2: float = Field(0.6, ge=0, le=4, description="Pull towards the swarm's best.")
    most_kw: Size | None = Field(
        None, description="The largest injection; by default 1.25 × each hour's import."
    )


class LeastLossPower(NamedTuple):
    bus: str
    kw: Floats
    """For each hour."""
    mean_loss_kw: float


def as_plan(bus: str, kw: Floats) -> cosim.Plan:
    peak_kw = float(kw.max()) or 1.0
    return cosim.Plan(
        pv=(cosim.Generator("injection", bus, peak_kw, tuple((kw / peak_kw).tolist())),)
    )


def score(solution: cosim.Solution) -> dict[str, float]:
    return {OBJECTIVE_NAME: float(solution.days[0].loss_kw.mean())}


def ceiling_kw(evaluator: cosim.Evaluator, most_kw: float | None) -> Floats:
    without = evaluator.case("renewables")
    import_kw = cosim.resample(without.days[0].grid_kw, HOURS)
    floor_kw = 0.01 * common.peak_kw(without)
    return np.full(HOURS, most_kw) if most_kw else np.maximum(1.25 * import_kw, floor_kw)


def by_swarm(evaluator: cosim.Evaluator, options: SwarmOptions) -> LeastLossPower:
    """Equations 10 and 11, on an evaluator with one day."""
    buses = common.in_feeder_order(evaluator.study, evaluator.study.candidates)
    most_kw = ceiling_kw(evaluator, options.most_kw)
    swarm = PSO(options.population, w=options.w, c1=options.c1, c2=options.c2, adaptive=False)
    for _ in cosim.evolve(
        evaluator,
        cosim.Objective(score, minimise=[OBJECTIVE_NAME]),
        swarm,
        lambda genes: as_plan(common.pick(buses, genes[0]), genes[1:] * most_kw),
        np.zeros(1 + HOURS),
        np.ones(1 + HOURS),
        options.iterations,
    ):
        pass
    best = evaluator.best()
    if OBJECTIVE_NAME not in best.figures:
        raise cosim.RunError("No injection that the swarm tried converges. Lower plan.most_kw.")
    unit = best.plan.pv[0]
    return LeastLossPower(unit.bus, unit.kw * np.array(unit.profile), best.figures[OBJECTIVE_NAME])


def by_hour(
    evaluator: cosim.Evaluator, buses: Sequence[str], most_kw: Floats
) -> list[LeastLossPower]:
    """The exact answer at each bus, best first, with no regard to limits.

    An hour's loss depends on that hour's injection alone, so one day in OpenDSS advances 24
    bounded scalar searches. Buses at which a trial has no solution are left out.
    """

    def losses_kw(injections_kw: Floats) -> Floats:
        solved = evaluator.solve(list(map(as_plan, buses, injections_kw)))
        failed = np.full(HOURS, np.nan)
        return np.array(
            [failed if s.failure else cosim.resample(s.days[0].loss_kw, HOURS) for s in solved]
        )

    best_kw = np.tile(0.3 * most_kw, (len(buses), 1))
    for span in _SPANS:
        step_kw = span * most_kw
        below, at, above = (losses_kw(best_kw + side * step_kw) for side in (-1, 0, 1))
        bend = np.maximum(above - 2 * at + below, 1e-15)
        best_kw = np.clip(
            np.nan_to_num(best_kw - step_kw * (above - below) / (2 * bend)), 0, most_kw
        )
    found = map(LeastLossPower, buses, best_kw, losses_kw(best_kw).mean(axis=1).tolist())
    return sorted((one for one in found if one.mean_loss_kw >= 0), key=lambda one: one.mean_loss_kw)


class System(NamedTuple):
    pv_kw: float
    """The plant's output when its profile is one."""
    battery_kw: float
    usable_kwh: float
    start_kwh: float
    """The usable energy that the battery must hold at midnight."""


def stored_kwh(kw: Floats, charge_efficiency: float, discharge_efficiency: float) -> Floats:
    """The gain in stored energy since midnight, after each step. Equations 14 and 15."""
    drawn_kw = np.where(kw > 0, kw / discharge_efficiency, kw * charge_efficiency)
    return np.asarray(-np.cumsum(drawn_kw) * 24 / len(kw))


def size_system(injection_kw: Floats, sun: Floats, efficiency: float) -> System:
    """Equations 12 to 21: the PV that closes the day's energy balance, and the battery it needs.

    Equation 17 gives the PV for a guess of the steps that charge; the PV gives a better guess.
    This is Newton's method on a concave, piecewise linear function, so it ends.
    """
    charging = sun > sun.mean()
    for _ in range(len(sun) + 2):
        weight = np.where(charging, efficiency, 1 / efficiency)
        pv_kw = max(float(injection_kw @ weight / (sun @ weight)), 0.0)
        guess, charging = charging, pv_kw * sun > injection_kw
        if (guess == charging).all():
            break
    kw = injection_kw - pv_kw * sun
    levels = np.append(stored_kwh(kw, efficiency, efficiency), 0.0)
    return System(pv_kw, float(np.abs(kw).max()), float(np.ptp(levels)), float(-levels.min()))
