"""What several of the built-in strategies share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

import cosim

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Choice = TypeVar("Choice")
Size = Annotated[float, Field(gt=0, le=1e9)]
Sizes = Annotated[tuple[Size, ...], Field(min_length=1)]

MAX_POPULATION = 100_000
MAX_GENERATIONS = 100_000
MONEY_PROFILES = ("price", "sell_price", "co2", "fee")


def refuse(key: str, message: str, fix: str) -> cosim.InputError:
    return cosim.InputError(cosim.Problem(message, fix, key=key))


def check_technologies(study: cosim.Study, names: Iterable[str], key: str = "technology") -> None:
    for name in names:
        if name not in study.technologies:
            known = ", ".join(study.technologies)
            raise refuse(key, f'there is no technology "{name}"', f"Choose from {known}.")


def is_forecast_from_past(study: cosim.Study) -> bool:
    return bool(study.scenario.get("forecast", {}).get("method") == "past")


def check_buses(study: cosim.Study, by_key: Mapping[str, str]) -> None:
    problems: list[cosim.Problem] = []
    for key, bus in by_key.items():
        try:
            study.feeder.legs(bus)
        except cosim.InputError as error:
            problems += [cosim.Problem(p.message, p.fix, key=key) for p in error.problems]
    if problems:
        raise cosim.InputError(*problems)


def unknown_batteries(study: cosim.Study, names: Iterable[str], key: str) -> list[cosim.Problem]:
    known = [battery.name for battery in study.plan.batteries]
    fix = f"The batteries are {', '.join(known)}." if known else "Add a [[battery]] of that name."
    planned = "plan" in study.scenario  # A planner adds batteries of its own.
    return [
        cosim.Problem(f'there is no battery "{name}"', fix, key=f"{key}.{name}")
        for name in names
        if name not in known and not (planned and name.startswith("new"))
    ]


def new_names(study: cosim.Study, count: int, stem: str = "new") -> list[str]:
    """new1, new2 and so on, passing over names that the scenario uses."""
    taken = {unit.name for unit in study.plan.units}
    names = (f"{stem}{number}" for number in range(1, count + len(taken) + 1))
    return [name for name in names if name not in taken][:count]


def in_feeder_order(study: cosim.Study, specs: Sequence[str]) -> list[str]:
    """Buses depth first, so that neighbours in the list are mostly neighbours on the feeder."""
    place = {name: index for index, name in enumerate(study.feeder.depth_first)}
    return sorted(specs, key=lambda spec: place.get(study.feeder.bus(spec).name, 0))


def pick(choices: Sequence[Choice], gene: float) -> Choice:
    """The choice that a gene between 0 and 1 stands for."""
    return choices[min(int(gene * len(choices)), len(choices) - 1)]


def economics_of(study: cosim.Study) -> cosim.Economics:
    return study.economics or cosim.Economics()


def horizon_factor(study: cosim.Study) -> float:
    """What a sum that comes in every year of the horizon is worth now, for each unit of it."""
    money = economics_of(study)
    return cosim.present_value_factor(money.years, money.discount_rate, money.inflation_rate)


def money_figures(solution: cosim.Solution) -> dict[str, float]:
    return {"npv": solution.economics.npv, "capital_cost": solution.economics.capital_cost}


def peak_kw(case: cosim.Solution) -> float:
    """The largest flow through the grid connection, either way."""
    return max(case.figures["peak_import_kw"], case.figures["peak_reverse_kw"], 1e-3)


def listed_days(study: cosim.Study) -> list[dict[str, Any]]:
    """The study's days as `[[days]]` tables, however the scenario chose them."""
    written = study.scenario.get("days") or [{}] * len(study.days)
    return [
        {**table, "name": day.name, "weight": day.weight, "date": day.date}
        for table, day in zip(written, study.days, strict=True)
    ]


def three_digits(size: float) -> float:
    """Enough to buy by. Designs then repeat, which saves solving them."""
    return float(f"{size:.3g}")


def round_up(size: float, digits: int, forgiven: float) -> float:
    """To some significant digits, unless it is over by only `forgiven` of the last one."""
    step = 10.0 ** (math.floor(math.log10(size)) - digits + 1)
    return float(f"{math.ceil(size / step - forgiven) * step:.{digits}g}")


def nothing_needed(best: cosim.Candidate) -> list[str]:
    """The note for a search whose winner is to build nothing."""
    if best.plan.is_empty and best.feasible:
        return ["No battery pays and none is needed to meet the limits, so none is planned."]
    return []
