"""Site, size and dispatch batteries on distribution feeders with OpenDSS.

The names in `__all__` are the public API, and everything else is private. Each is imported when
it is first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.economics.ageing import (
        count_cycles,
        cycle_life,
        faded_battery,
        life_used,
        life_years,
    )
    from cosim.economics.cash_flow import (
        capital_recovery_factor,
        net_present_value,
        payback_years,
        present_value_factor,
    )
    from cosim.economics.replacement import lifetime_costs
    from cosim.economics.value import Value
    from cosim.errors import CosimError, InputError, Problem, RunError
    from cosim.model.economics import Economics
    from cosim.model.envelope import Envelope
    from cosim.model.inverter import Inverter
    from cosim.model.limits import Limits
    from cosim.model.linearisation import Linearisation
    from cosim.model.measures import Measure
    from cosim.model.plan import Battery, Dispatch, Generator, Plan
    from cosim.model.runs import DayRun
    from cosim.model.schedule import Schedule, Setpoints
    from cosim.model.series import resample
    from cosim.model.settings import Options
    from cosim.model.study import Day, Study
    from cosim.model.technology import Technology
    from cosim.optimisation.battery import BatteryBlock
    from cosim.optimisation.expression import Expression
    from cosim.optimisation.linear_program import LinearProgram
    from cosim.optimisation.schedule import Hinge, optimise_schedule
    from cosim.report.notebook import Result
    from cosim.search.evolution import evolve
    from cosim.simulation.assets import Assets
    from cosim.simulation.evaluation import Candidate, Evaluator, Objective
    from cosim.simulation.planner import Chart, Outcome, Planner
    from cosim.simulation.solution import Solution
    from cosim.simulation.strategy import DayAhead, Dispatcher, Forecast, State
    from cosim.testing import check_strategy
    from cosim.workflows.run import run
    from cosim.workflows.stepping import Simulation

_HOMES = {
    "economics.ageing": "count_cycles cycle_life faded_battery life_used life_years",
    "economics.cash_flow": "capital_recovery_factor net_present_value payback_years"
    " present_value_factor",
    "economics.replacement": "lifetime_costs",
    "economics.value": "Value",
    "errors": "CosimError InputError Problem RunError",
    "model.economics": "Economics",
    "model.inverter": "Inverter",
    "model.limits": "Limits",
    "model.linearisation": "Linearisation",
    "model.envelope": "Envelope",
    "model.measure": "Measure",
    "model.plan": "Battery Dispatch Generator Plan",
    "model.runs": "DayRun",
    "model.schedule": "Schedule Setpoints",
    "model.series": "resample",
    "model.settings": "Options",
    "model.study": "Day Study",
    "model.technology": "Technology",
    "optimisation.battery": "BatteryBlock",
    "optimisation.expression": "Expression",
    "optimisation.linear_program": "LinearProgram",
    "optimisation.schedule": "Hinge optimise_schedule",
    "report.notebook": "Result",
    "search.evolution": "evolve",
    "simulation.assets": "Assets",
    "simulation.evaluation": "Candidate Evaluator Objective",
    "simulation.planner": "Chart Outcome Planner",
    "simulation.solution": "Solution",
    "simulation.strategy": "DayAhead Dispatcher Forecast State",
    "testing": "check_strategy",
    "workflows.run": "run",
    "workflows.stepping": "Simulation",
}

__all__ = [
    "Assets",
    "Battery",
    "BatteryBlock",
    "Candidate",
    "Chart",
    "CosimError",
    "Day",
    "DayAhead",
    "DayRun",
    "Dispatch",
    "Dispatcher",
    "Economics",
    "Envelope",
    "Evaluator",
    "Expression",
    "Forecast",
    "Generator",
    "Hinge",
    "InputError",
    "Inverter",
    "Limits",
    "LinearProgram",
    "Linearisation",
    "Measure",
    "Objective",
    "Options",
    "Outcome",
    "Plan",
    "Planner",
    "Problem",
    "Result",
    "RunError",
    "Schedule",
    "Setpoints",
    "Simulation",
    "Solution",
    "State",
    "Study",
    "Technology",
    "Value",
    "capital_recovery_factor",
    "check_strategy",
    "count_cycles",
    "cycle_life",
    "evolve",
    "faded_battery",
    "life_used",
    "life_years",
    "lifetime_costs",
    "net_present_value",
    "optimise_schedule",
    "payback_years",
    "present_value_factor",
    "resample",
    "run",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"cosim.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'cosim' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return __all__
