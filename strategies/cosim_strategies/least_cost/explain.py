"""The sentences and the table on what was tried, left out, built for gain and left broken."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

import cosim
from cosim_strategies.common import Mask, economics_of
from cosim_strategies.least_cost.batteries import Sized
from cosim_strategies.least_cost.designs import (
    Change,
    Design,
    Trial,
    best_of,
    dearest_first,
    of_kind,
    price_of,
    without,
)
from cosim_strategies.least_cost.feeder import PER_PU
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.moves import KINDS
from cosim_strategies.least_cost.moves.catalogue import Catalogue
from cosim_strategies.least_cost.tuning import THOROUGH_EFFORT

_NAMED = 3
_MOST_EXPLAINED = 24
_ON_ITS_BOUND = 0.02
"""With no plan, an element that may stay overloaded is within this per cent of its limit."""
_WORTH_SAYING = 0.001 * PER_PU
NOTHING_NEEDED = "No measure that was tried pays, and the limits need none, so none is planned."
ONLY_THESE_DAYS = (
    "Settings and caps are fitted to the study's days, with no margin for others. To hold the"
    " limits on every day of the profiles, set time.hold_all_year = true."
)
HELD_BACK = (
    "With foresight and no wear, a battery at the grid connection would pay by trading alone. Only"
    " as much battery as the limits need was considered. To try more, set plan.merchant = true."
)
NONE_TRIED = (
    "No design could be tried, because the model's own controls don't come to rest at the edges of"
    ' their bands. Widen those bands in the model, or allow "setting" in plan.measures.'
)
BATTERIES_PAY = (
    "No limit needs the batteries. They are built because they earn more than they cost."
)


def tried(judge: Judge, kinds: Collection[str]) -> list[dict[str, Any]]:
    """The best design with each kind of measure, of those that no replay has shown to fail."""
    failed = judge.failed_designs()
    solved = [t for t in judge.tried.values() if t.is_solved and t.design not in failed]
    given, rows = judge.weighed(judge.trial(()).excess), []
    for kind in (kind for kind in kinds if kind != "battery"):
        own = [trial for trial in solved if of_kind(trial.design, kind)]
        row: dict[str, Any] = {"kind": kind, "designs_screened": len(own)}
        row["best"] = "none was screened: no place was found where one could help or pay"
        if own:
            best = best_of(list(filter(judge.is_current, own)) or own)
            first = sorted(best.design, key=lambda change: (change.kind != kind, -change.price))
            row["best"] = _some([str(change.measure) for change in first], "; ", _MOST_EXPLAINED)
            row["estimated_npv"] = round(-best.cost)
            row["violation_left"] = round(best.violation / given, 3) if given else 0.0
            row["capital_cost"] = round(sum(change.measure.cost or 0 for change in best.design))
        rows.append(row)
    return rows


def gave_up(judge: Judge, nearest: Verdict) -> str:
    def places(verdict: Verdict) -> int:
        return len({judge.places.names[n] for n in np.flatnonzero(judge.beyond(verdict) > 0)})

    shown = "No design that was replayed did better than doing nothing."
    if not nearest.plan.is_empty:
        shown = (
            f"The nearest is shown. It leaves {places(nearest):,} places beyond a limit, against"
            f" {places(judge.nothing):,} with no plan."
        )
    return (
        f"No plan was found in the {len(judge.tried):,} designs that plan.effort allows on a feeder"
        f" of this size, though one may exist. {shown} To search for longer, raise plan.effort."
    )


def not_tried(kinds: Collection[str], out_of_effort: bool) -> dict[str, str]:
    if "battery" not in kinds:
        return {"batteries": 'plan.measures leaves out "battery"'}
    if out_of_effort:
        return {"batteries": "plan.effort was used up first"}
    if set(kinds) == {"battery"}:
        return {"no-batteries": 'plan.measures has only "battery"'}
    return {}


def left_out(kinds: Collection[str]) -> list[str]:
    """For a plan that leaves a limit broken."""
    others = ", ".join(kind for kind in ("battery", *KINDS) if kind not in kinds)
    return [f"plan.measures leaves out kinds that might help: {others}."] if others else []


def ruled_out(rough: Sized, study: cosim.Study, most_sites: int) -> str:
    if rough.cost == math.inf:
        return (
            "Batteries alone are ruled out: none were found that hold the limits, at up to"
            f" {most_sites} sites."
        )
    return (
        f"Batteries alone are ruled out: sized roughly, they take {_sizes(rough.plan)}, for an NPV"
        f" of about {_money(-rough.cost, study)}."
    )


def too_close(rough: Sized, npv: float, study: cosim.Study, is_alone: bool) -> str:
    why = "is less than one home battery" if rough.is_tiny else "gives no clear lead"
    which = "Batteries alone" if is_alone else "Another mix"
    return (
        f"{which} might reach an NPV of about {_money(npv, study)}; to judge that design on the"
        f" year, set plan.effort = {THOROUGH_EFFORT}. Its batteries were only sized roughly, at"
        f" {_sizes(rough.plan)} for {_money(rough.capital, study)}, which {why}."
    )


def why_built(judge: Judge, design: Design) -> list[str]:
    """Why the plan has changes that mend no limit which was broken."""
    changes = dearest_first(design)[:_MOST_EXPLAINED]
    whole, *trials = judge.trials([design, *(without(design, [change]) for change in changes)])
    pairs = list(zip(changes, trials, strict=True))
    return [*_for_old_overloads(judge, pairs), *_for_gain(judge, whole, pairs)]


def _for_old_overloads(judge: Judge, pairs: Sequence[tuple[Change, Trial]]) -> list[str]:
    places, found = judge.places, dict[Change, float]()
    for change, trial in pairs:
        broken = np.flatnonzero(trial.excess > 0)
        only_its_own = [places.names[n] for n in broken] == [change.where]
        if (
            KINDS[change.kind].is_wire
            and only_its_own
            and abs(judge.given[broken[0]]) < _ON_ITS_BOUND
        ):
            found[change] = float(trial.excess[broken[0]] - judge.given[broken[0]])
    if not found:
        return []
    keys = " and ".join(sorted({f"limits.{change.kind}_loading" for change in found}))
    return [
        f"About {_money(price_of(found), judge.study)} goes to"
        f" {_some([change.where for change in found])} only because of an overload that the model"
        f" has as given, which the rest of the plan would raise by up to"
        f" {max(found.values()):.1g} %. To allow that, set {keys} to a number above that overload."
    ]


def _for_gain(judge: Judge, whole: Trial, pairs: Sequence[tuple[Change, Trial]]) -> list[str]:
    none_needed = judge.holds(judge.nothing)
    spare = [(c, t) for c, t in pairs if t.cost > whole.cost and (none_needed or not t.violation)]
    if not spare:
        return []
    gain = sum(trial.cost - whole.cost for _, trial in spare)
    saved = "losses, and in what loads draw" if judge.counts_load else "losses or lost PV"
    names = _some([_brief(change.measure) for change, _ in spare], "; ")
    what = names if none_needed or len(spare) == 1 else f"any one of these: {names}"
    limits = "other limits" if judge.waived.any() else "limits"
    return [
        f"The {limits} would hold without {what}. That is built because it saves about"
        f" {_money(gain, judge.study)} more in {saved} than it costs, in present value."
    ]


def counts_on_controls(judge: Judge, best: Verdict) -> list[str]:
    """For a plan without batteries, which trials leave idle."""
    places = judge.places
    excess = judge.at_edges(best)[: places.high.stop]
    if excess[place := excess.argmax()] < _WORTH_SAYING:
        return []
    return [
        f"Bus {places.names[place]} holds {places.limits[place]} only as the controls moved on the"
        " days solved. If they came to rest at the edge of their bands, it would be about"
        f" {excess[place] / PER_PU:.3f} pu beyond it. For a margin, plan with a tighter limit."
    ]


def unpriced(catalogue: Catalogue) -> list[str]:
    """One note for each fix that would let more of the catalogue be tried."""
    by_fix = defaultdict(list)
    for (_, where), problem in catalogue.refused.items():
        by_fix[problem.fix].append((where, problem))
    return [
        f"No upgrade of {_some([where for where, _ in found])} was tried: {found[0][1].message}."
        f" {fix}"
        for fix, found in by_fix.items()
    ]


def left_broken(judge: Judge, best: Verdict, by_grid: Mask) -> dict[str, str]:
    """By bus or element, why a limit stays broken: the grid's first, and then the worst."""
    places, found = judge.places, dict[str, str]()
    excess = np.max(list(best.excess.values()) or [judge.given], axis=0)
    left = np.flatnonzero(judge.waived & (excess > 0))
    for place in sorted(left, key=lambda place: (not by_grid[place], -excess[place])):
        reason = "No plan was found that mends it, though one may exist."
        if by_grid[place] and places.names[place] == places.source_bus:
            reason = "The grid holds it beyond that limit at every step, so no plan can mend it."
        elif by_grid[place]:
            reason = "It lies upstream of the feeder, where the grid sets the voltage."
        wide = places.upstream[place] or (judge.is_lenient and place < places.high.stop)
        within = f", to within {judge.slack[place] / PER_PU:.1g} pu" if wide else ""
        text = f"It breaks {places.limits[place]}. {reason} The plan leaves it no worse{within}."
        found.setdefault(places.names[place], text)
    return found


def _sizes(plan: cosim.Plan) -> str:
    kw, kwh = (sum(getattr(b, size) for b in plan.batteries) for size in ("kw", "kwh"))
    return f"{kw:,.{int(kw < 10)}f} kW and {kwh:,.{int(kwh < 10)}f} kWh"


def _brief(measure: cosim.Measure) -> str:
    what, _, rest = str(measure).partition(" (")
    return what + rest.partition(")")[2]


def _money(amount: float, study: cosim.Study) -> str:
    return f"{float(f'{amount:.2g}'):,.0f} {economics_of(study).currency}"


def _some(names: Sequence[str], between: str = ", ", most: int = _NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return between.join(names[:most]) + more
