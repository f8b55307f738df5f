"""The shape of summary.json. The manual says what each key means.

A key is `NotRequired` if only some runs have it, or if the run folders of an older release lack it.
"""

from typing import Any, Literal, NotRequired, TypedDict

from cosim.model.figures import Figures

FORMAT = 1
Basis = Literal["days", "year"]


class DayEntry(TypedDict):
    name: str
    weight: float
    date: str | None


class ViolationEntry(TypedDict):
    limit: str
    day: str
    time: str
    where: str
    value: float
    bound: float
    excess: float
    steps: int
    year: NotRequired[int]
    message: str


class Overload(TypedDict):
    element: str
    rating: str
    loading: float
    day: str
    time: str
    without_plan: float


class Unit(TypedDict):
    name: str
    bus: str
    kw: float
    origin: Literal["existing", "scenario", "planner"]
    # Of a battery:
    kwh: NotRequired[float]
    technology: NotRequired[str]
    charge_efficiency: NotRequired[float]
    discharge_efficiency: NotRequired[float]
    soc_min: NotRequired[float]
    soc_max: NotRequired[float]
    soc_initial: NotRequired[float]
    kva: NotRequired[float]
    health: NotRequired[float]
    year: NotRequired[int]
    retired: NotRequired[int | None]
    # Of a generator:
    inverter: NotRequired[dict[str, Any]]
    cap_kw: NotRequired[float]
    export_limit_kw: NotRequired[float]
    demand_cap: NotRequired[list[float]]


class MeasureEntry(TypedDict):
    kind: str
    where: str
    what: str
    cost: float
    year: int
    values: dict[str, Any]
    buses: list[str]


class PlanEntry(TypedDict):
    batteries: list[Unit]
    pv: list[Unit]
    wind: list[Unit]
    measures: NotRequired[list[MeasureEntry]]
    dispatcher: str


class Case(TypedDict):
    days: NotRequired[dict[str, Figures]]
    """The cases of a year have none."""
    weighted: Figures
    violations: list[ViolationEntry]
    overloads: NotRequired[list[Overload]]


class BatteryCostEntry(TypedDict):
    name: str
    capital_cost: float
    upkeep_per_year: float
    life_years: float
    replacement_years: list[int]
    converter_replacement_years: NotRequired[list[int]]


class BreakEvenEntry(TypedDict):
    battery_cost_factor: float | None
    price_per_kwh: float | None
    assumed_price_per_kwh: float


class VariationEntry(TypedDict):
    varied: str
    value: float
    npv: float


class Foresight(TypedDict):
    npv: float
    saving_per_year: float
    dispatcher: str
    hours_outside_limits: float


class Money(TypedDict):
    currency: str
    capital_cost: float
    npv: float
    annual_cost: float
    payback_years: float | None
    benefits_per_year: dict[str, float]
    upkeep_per_year: float
    replacements_present_value: float
    co2_avoided_kg_per_year: float
    loss_avoided_kwh_per_year: float
    cash_flow: list[float]
    batteries: list[BatteryCostEntry]
    residual_present_value: NotRequired[float]
    benefits_by_year: NotRequired[list[float]]
    battery_costs_by_year: NotRequired[list[float]]
    break_even: NotRequired[BreakEvenEntry | None]
    sensitivity: NotRequired[list[VariationEntry]]
    bill_per_year: NotRequired[dict[str, float]]
    with_foresight: NotRequired[Foresight]


class Bill(TypedDict):
    per_year: dict[str, float]
    months: list[dict[str, Any]]
    """Each has its date, its energy and peak, every key of `CHARGES`, and a total."""


class Bills(TypedDict):
    tariff: str
    renewables: Bill
    storage: Bill


class Curtailed(TypedDict):
    share: float
    cost_per_year: float | None


class GrowthYear(TypedDict):
    year: int
    feasible: bool
    weighted: Figures


class GrowthEntry(TypedDict):
    load_per_year: float
    pv_per_year: float
    every_years: int
    year_of_cases: int
    years: list[GrowthYear]


class ChartEntry(TypedDict):
    title: str
    table: str
    x: str
    y: str
    x_label: str
    y_label: str
    kind: str
    group: str | None


class Search(TypedDict):
    strategy: str
    engine: str
    engine_reason: str
    candidates: int
    candidate_days: int
    confirmed: int
    seconds: float
    check: dict[str, float] | None
    disagreement: dict[str, float] | None
    objective: float | None
    objective_name: str | None
    figures: dict[str, float]
    tables: list[str]
    charts: list[ChartEntry]
    designs: list[str]


class Alternative(TypedDict):
    name: str
    feasible: bool
    holds_elsewhere: NotRequired[bool]
    capital_cost: float | None
    npv: float | None
    what: str
    broken: list[str]
    failure: str
    left_out: NotRequired[str]
    basis: NotRequired[Basis]
    design: str | None


class Choice(TypedDict):
    name: str | None
    basis: NotRequired[Basis]
    currency: str
    reason: str
    flips: list[Any]


class Unmendable(TypedDict):
    where: str
    reason: str


class FigurePair(TypedDict):
    chosen_days: float
    year: float
    error: float | None


class Disagreement(TypedDict):
    loss: float
    voltage_pu: float
    taps_agree: float
    by_limit: dict[str, float]


class Round(TypedDict):
    days: int
    plan: str
    hours_outside_limits: float | None
    days_added: list[str]


class Reserve(TypedDict):
    limit: str
    day: str
    where: str
    share: float


class YearCheck(TypedDict):
    days: int
    holds: NotRequired[bool]
    figures: dict[str, FigurePair]
    hours_outside_limits: float
    hours_foreseen: float
    hours_missed: float
    hours_without_plan: float
    hours_by_limit: NotRequired[dict[str, float]]
    violations: list[ViolationEntry]
    overloads: NotRequired[list[Overload]]
    cases: NotRequired[dict[str, Case]]
    headline: NotRequired[bool]
    engine: NotRequired[str]
    engine_reason: NotRequired[str]
    days_confirmed: NotRequired[int]
    days_in_doubt: NotRequired[int]
    disagreement: NotRequired[Disagreement | None]
    days_added: NotRequired[list[str]]
    rounds: NotRequired[list[Round]]
    planned_limits: NotRequired[dict[str, float]]
    reserves: NotRequired[list[Reserve]]
    reason: NotRequired[str]


class Assumption(TypedDict):
    kind: str
    text: str


class ForecastError(TypedDict):
    mean_kw: float
    mean_error_kw: float
    bias_kw: float
    peak_error_kw: float
    within_spread: float


class ForecastEntry(TypedDict):
    method: str
    days: int
    without_past: list[str]
    errors: dict[str, ForecastError]


class DayKind(TypedDict):
    weather: str
    days: float
    saving_per_year: float | None
    with_foresight: float | None
    hours_outside_limits: float


class Setting(TypedDict):
    setting: str
    day: str
    value: str


class Match(TypedDict):
    steps: int
    unmatched: int
    mean_measured: float
    mean_simulated: float
    largest_gap: float
    day: str
    time: str


class Summary(TypedDict):
    format: int
    name: str
    seed: int
    versions: dict[str, str]
    input_hashes: dict[str, str]
    model: str
    step_minutes: int
    days: list[DayEntry]
    limits: dict[str, Any]
    """By key of `LIMITS`: a number, a word, or None. An older run lacks the newer limits."""
    warnings: list[str]
    notes: list[str]
    feasible: bool
    violations: list[ViolationEntry]
    overloads: NotRequired[list[Overload]]
    unrated: NotRequired[int]
    plan: PlanEntry
    cases: dict[str, Case]
    economics: Money | None
    bills: NotRequired[Bills]
    curtailment: NotRequired[dict[str, Curtailed]]
    growth: NotRequired[GrowthEntry]
    search: NotRequired[Search]
    alternatives: NotRequired[list[Alternative]]
    choice: NotRequired[Choice]
    unmendable: NotRequired[list[Unmendable]]
    year_check: NotRequired[YearCheck]
    not_checked: NotRequired[str]
    assumptions: NotRequired[list[Assumption]]
    forecast: NotRequired[ForecastEntry]
    by_weather: NotRequired[list[DayKind]]
    controller: NotRequired[list[Setting]]
    measured: NotRequired[dict[str, Match]]
