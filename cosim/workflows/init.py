"""Writing a first scenario."""

from __future__ import annotations

import json
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError, Problem, SolveError, suggest
from cosim.files import bundled

if TYPE_CHECKING:
    from cosim.model.feeder import Feeder
    from cosim.model.series import Series
    from cosim.model.study import Study
    from cosim.simulation.solution import Solution

_TEMPLATE = """\
# A first scenario for {master}. {state}; every key is in docs/reference/scenario.md.
{facts}
format = 1
name = {name}

[circuit]
model = {model}
# grid_element = "line.feeder1"   # measure grid power here, if the model holds other feeders too

[profiles]
{load}
{pv}
price = "builtin:price"           # illustrative, per kWh
# Your own data: load = {{ file = "meter.xlsx", column = "kW", normalize = true }}
#                pv = {{ file = "roof.csv", rated_kw = 5 }}

{days}

[time]
{hold}hold_all_year = true              # check the limits on every day, not only on those chosen

{fleet}

[limits]
{limits}
line_loading = "rating"           # each within its rating, or no worse if it is over already
transformer_loading = "rating"
# reverse_flow = "forbidden"

[economics]
metering = "feeder"               # a plan is worth the change in the feeder's bill
years = 20
discount_rate = 0.06

{ending}"""
_BATTERY = """\
# A battery to try, at the bus with the lowest voltage.
[[battery]]
name = "b1"
bus = {bus}
kw = {kw:g}
kwh = {kwh:g}
technology = "lfp"                # public prices of 2025; see docs/explanation/ageing.md for yours

[dispatch]
strategy = "peak-shave"

# To have cosim weigh batteries against inverters, settings and wires, remove [[battery]] and turn
# these lines on. It mends only the limits that are broken, so give a number for any "no-worse".
# For the cheapest batteries alone, write "network-lp" instead, and add objective = "cost".
# [plan]
# strategy = "least-cost"
# technology = "lfp"
"""
_PLAN = """\
# Batteries are valued as a site could run them, with a forecast made from earlier days.
[forecast]
method = "past"                    # "perfect" gives an upper bound

# The cheapest mix of batteries, inverters, settings and wires that keeps the limits above.
# Before you trust the answer, replace the builtin profiles and any [pv_fleet] with your own data,
# and the limits, years, discount rate and prices (docs/reference/measures.md) with your utility's.
[plan]
strategy = "least-cost"
technology = "lfp"                # public prices of 2025; see docs/explanation/ageing.md for yours
"""
_LOAD = 'load = "builtin:residential"      # multiplies every load'
_OWN_LOAD = "# The loads follow the model's own shapes. To replace them:\n# " + _LOAD
_PV = 'pv = "builtin:pv"'
_OWN_PV = "# The model's PV follows its own shapes. To replace them:\n# " + _PV
_DAYS = """\
[select_days]
method = {method:<25}# {about}
# extremes = true                 # add the days of peak load and of most reverse flow"""
_METHODS = {
    "weather": "a clear, a cloudy and an overcast day, weighted over the year",
    "season": "a typical day of each season",
}
_ONE_DAY = "# The model's shapes give one day. With longer profiles, choose among their days:\n"
_FLEET = """\
[pv_fleet]
penetration = 0.3                 # rooftop PV on random loads, as a share of the load"""
_BOUNDS = (("v_min_pu", 0.95), ("v_max_pu", 1.05))


def examples() -> dict[str, str]:
    """The title of each bundled scenario."""
    files = sorted(bundled("scenarios").glob("*.toml"), key=lambda f: (f.stem != "quickstart", f))
    return {file.stem: tomllib.loads(file.read_text(encoding="utf-8"))["name"] for file in files}


def copy_example(name: str, out: Path | None) -> Path:
    name = name.removesuffix(".toml")
    if name not in examples():
        message = f'there is no example "{name}"'
        raise InputError(Problem(message, suggest(name, examples(), 20), key="--example"))
    text = (bundled("scenarios") / f"{name}.toml").read_text(encoding="utf-8")
    return _write_new(_free(out or Path(f"{name}.toml")), text)


def scenario_for(
    master: Path, out: Path | None, warn: Callable[[str], None] = print, plan: bool = False
) -> Path:
    """A model that has no solution gets its scenario too, and `warn` is told why.

    With `plan`, a planner and the usual voltage limits take the place of a battery to try.
    """
    from cosim.replay.cases import Cases
    from cosim.scenario import catalogue
    from cosim.scenario.circuit import CircuitLoader
    from cosim.scenario.load import build_scenario
    from cosim.workers.pool import Pool
    from cosim.workers.progress import Progress
    from cosim.workflows.check import describe

    target = _free(out or Path("scenario.toml"))
    named = str(master) in catalogue.entries() and not master.exists()
    model = str(master) if named else _relative(master, target.resolve().parent)
    data: dict[str, Any] = {"circuit": {"model": model}}
    with Pool(1) as pool:
        circuits = CircuitLoader(pool)
        feeder = build_scenario(data, target, circuits).study.feeder
        own_shapes, own_pv = _varying_shapes(feeder, "load"), _varying_shapes(feeder, "pvsystem")
        has_fleet = not feeder.own_pv_kw and any(load.kw > 0 for load in feeder.loads)
        data["profiles"] = {} if own_pv else {"pv": "builtin:pv"}
        data["profiles"] |= {} if own_shapes else {"load": "builtin:residential"}
        # The bundled weather says nothing of the days of the model's own PV.
        method = "season" if own_pv else "weather"
        one_day = own_pv and own_shapes and not any(s.varies_by_day for s in own_pv + own_shapes)
        data |= {} if one_day else {"select_days": {"method": method}}
        data |= {"pv_fleet": {"penetration": 0.3}} if has_fleet else {}
        study = build_scenario(data, target, circuits).study
        facts = describe(study)[:4]
        try:
            case = Cases(study, pool, Progress()).renewables()
        except SolveError as error:
            case = None
            facts.append(("To mend first", str(error)))
            warn(f"The scenario doesn't run yet. {error}")

    figures = case.figures if case else {"peak_import_kw": feeder.load_kw, **dict(_BOUNDS)}
    method = "weather" if one_day else method
    days = _DAYS.format(method=_quoted(method), about=_METHODS[method])
    text = _TEMPLATE.format(
        master=_quoted(master.name),
        state="It runs as it is" if case else "It doesn't run yet",
        facts="\n".join(f"# {label}: {ascii(fact)[1:-1]}" for label, fact in facts),
        name=_quoted(master.stem),
        model=_quoted(model),
        load=_OWN_LOAD if own_shapes else _LOAD,
        pv=_OWN_PV if own_pv else _PV,
        days=_ONE_DAY + "# " + days.replace("\n", "\n# ", 1) if one_day else days,
        hold="# " if one_day else "",
        fleet=_FLEET if has_fleet else "# " + _FLEET.replace("\n", "\n# "),
        limits="\n".join(_limit(name, bound, figures[name], plan) for name, bound in _BOUNDS),
        ending=_PLAN if plan else _battery_to_try(study, case, figures["peak_import_kw"]),
    )
    return _write_new(target, text)


def _battery_to_try(study: Study, case: Solution | None, peak_kw: float) -> str:
    feeder = study.feeder
    # Services are too weak for a battery that matters, if the feeder has anything stronger.
    buses = [feeder.bus(spec) for spec in study.candidates]
    strong = [bus for bus in buses if bus.kv > 1] or buses
    most_phases = max(len(bus.phases) for bus in strong)
    names = [bus.name for bus in strong if len(bus.phases) == most_phases]
    if case:
        lowest = case.voltage_range_pu[0]
        site = min(names, key=lambda name: lowest[feeder.points_at(name)].min())
    else:
        site = max(names, key=lambda name: feeder.buses[name].distance_km)
    kw = float(f"{max(0.05 * peak_kw, 1):.2g}")
    return _BATTERY.format(bus=_quoted(site), kw=kw, kwh=4 * kw)


def _varying_shapes(feeder: Feeder, kind: str) -> list[Series]:
    """The shapes of a class of element, but for constant ones, which only hold a place."""
    used = {shape for element, shape in feeder.shaped if shape and element.startswith(f"{kind}.")}
    series = (one for shape in used for one in feeder.shapes[shape] if one)
    return [one for one in series if one.values.min() < one.values.max()]


def _limit(name: str, bound: float, reached: float, plan: bool) -> str:
    if (reached - bound) * (bound - 1) <= 0:
        return f"{name} = {bound}"
    if plan:
        return f"{name} = {bound}                   # {reached:.3f} without a plan"
    return f'{name} = "no-worse"             # {reached:.3f} without storage, so {bound} is broken'


def _relative(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder)).as_posix()
    except ValueError:  # On another drive.
        return file.resolve().as_posix()


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _free(target: Path) -> Path:
    if target.exists():
        raise InputError(
            Problem("the file exists already", "Name another with --out.", str(target))
        )
    return target


def _write_new(target: Path, text: str) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("x", encoding="utf-8") as stream:
        stream.write(text)
    return target
