"""A dispatcher and a planner, each as small as a useful one can be."""

import numpy as np
from pydantic import Field

import cosim


class NightCharge(cosim.DayAhead):
    """Charge in the quietest hours, and discharge in the busiest that follow."""

    class Options(cosim.Options):
        hours: float = Field(4.0, gt=0, le=8, description="How long each of the two lasts.")

    options: Options

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        count = max(round(self.options.hours / forecast.step_hours), 1)
        noon = forecast.steps // 2
        quiet = np.argsort(forecast.grid_kw[:noon], kind="stable")[:count]
        busy = noon + np.argsort(-forecast.grid_kw[noon:], kind="stable")[:count]
        kw = np.zeros((len(forecast.batteries), forecast.steps))
        for row, battery, soc in zip(kw, forecast.batteries, forecast.soc_start, strict=True):
            room_kwh = (battery.soc_max - soc) * battery.kwh / battery.charge_efficiency
            charge_kw = min(battery.kw, room_kwh / (count * forecast.step_hours))
            row[quiet] = -charge_kw
            row[busy] = charge_kw * battery.charge_efficiency * battery.discharge_efficiency
        return cosim.Schedule(kw)


class WeakestBus(cosim.Planner):
    """Put one battery where the voltage is lowest, in the size that loses least."""

    class Options(cosim.Options):
        kw: tuple[float, ...] = Field((100, 200, 400), min_length=1, description="Sizes to try.")

    options: Options

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Plan:
        lowest_pu = evaluator.case("renewables").voltage_range_pu[0]
        bus = min(study.candidates, key=lambda bus: lowest_pu[study.feeder.points_at(bus)].min())
        dispatch = cosim.Dispatch("peak-shave")
        evaluator.aim(cosim.Objective(_loss, minimise=["loss_kwh"]))
        evaluator.evaluate(
            [
                cosim.Plan((study.battery("new", bus, kw, 4 * kw),), dispatch=dispatch)
                for kw in self.options.kw
            ]
        )
        return evaluator.best().plan


def _loss(solution: cosim.Solution) -> dict[str, float]:
    return {"loss_kwh": solution.figures["loss_kwh"]}
