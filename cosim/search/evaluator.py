"""The evaluator that planners are given."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Literal, NamedTuple, Protocol

from cosim.engine.batch import LANES
from cosim.errors import InputError, Problem, StrategyError
from cosim.model.arrivals import Arrivals
from cosim.model.envelope import Envelope
from cosim.model.limits import Limits
from cosim.model.linearisation import Linearisation
from cosim.model.measures import Measure
from cosim.model.plan import Plan
from cosim.model.study import Day, Study
from cosim.replay import agreement
from cosim.replay.cases import Cases
from cosim.replay.milestones import SolvedYear
from cosim.replay.plan_key import plan_key
from cosim.scenario.load import Scenario
from cosim.search import finalists, scoring
from cosim.search.checkpoint import Journal
from cosim.search.probe import MOST_STEPS, Probe
from cosim.search.scoring import Engine, Job, ScoreRecord
from cosim.search.search_log import LogLine, SearchLog
from cosim.simulation import apply_plan
from cosim.simulation.apply_plan import in_year, refuse_other_years
from cosim.simulation.assets import with_prices
from cosim.simulation.dispatch import suits_batch
from cosim.simulation.evaluation import Candidate, Objective
from cosim.simulation.solution import Solution
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress

MAX_GENERATION = 1_000_000
_CHECKED_DAYS = 3
_YEARS_KEPT = 16
_PROBES_KEPT = 8
_ANY_LOADING = 1e3
"""Times its rating, which an ignored element may carry. Infinity would not suit an LP."""


class OneYear(NamedTuple):
    year: int
    measures: tuple[Measure, ...]
    ignore: tuple[str, ...]


class WholeYear(Protocol):
    """What an evaluator needs of `cosim.year.replay.Year`."""

    def without(self, plan: Plan) -> Solution: ...
    def screen(self, plan: Plan) -> Solution: ...
    def valued(self, plan: Plan) -> Solution: ...


@dataclass
class SearchState:
    """What the evaluators of one run share."""

    pool: Pool
    progress: Progress
    journal: Journal
    engine: str = "auto"
    log: SearchLog = field(default_factory=SearchLog)


class PlanEvaluator:
    """Implements `Evaluator`, which documents the methods."""

    def __init__(
        self,
        scenario: Scenario,
        cases: Cases,
        search: SearchState,
        narrowed: Sequence[OneYear] = (),
        year: WholeYear | None = None,
    ) -> None:
        """`year` has every day of the profiles, if plans must hold on them all."""
        self._year = year
        self.saw_year = False
        self._probes = lru_cache(_PROBES_KEPT)(self._probe)
        self._narrowed = tuple(narrowed)
        """The calls of `at` that led here."""
        self._cases_at = lru_cache(_YEARS_KEPT)(partial(cases_of, cases, search.pool))
        self._scenario, self._cases, self._search = scenario, cases, search
        self._parcel = Parcel(Job(cases.baseline, None), self.study.sources)
        self._batch_fits: bool | None = None
        self.objective: Objective | None = None

    @property
    def study(self) -> Study:
        return self._cases.study

    @property
    def limits(self) -> Limits:
        return self._cases.baseline.limits

    def case(self, name: Literal["base", "renewables"]) -> Solution:
        return {"base": self._cases.base, "renewables": self._cases.renewables}[name]()

    def variant(self, settings: Mapping[str, Any]) -> PlanEvaluator:
        scenario = self._scenario.variant(settings)
        cases = Cases(scenario.study, self._search.pool, Progress())
        for asked in self._narrowed:
            cases = cases_of(cases, self._search.pool, asked)
        return PlanEvaluator(scenario, cases, self._search, self._narrowed)

    def at(
        self, year: int | None = None, measures: Sequence[Measure] = (), ignore: Sequence[str] = ()
    ) -> PlanEvaluator:
        asked = OneYear(self.study.year if year is None else year, tuple(measures), tuple(ignore))
        narrowed = (*self._narrowed, asked)
        return PlanEvaluator(self._scenario, self._cases_at(asked), self._search, narrowed)

    def appraise(self, plan: Plan) -> Solution:
        return self._cases.appraised(self._whole(plan))

    def replay(self, plan: Plan, confirm: bool = True) -> Solution:
        whole = self._whole(plan)
        if self._year is None:
            return self._cases.appraised(whole) if confirm else self._cases.solve(whole)
        self.saw_year = True
        return self._year.valued(whole) if confirm else self._year.screen(whole)

    def probe(
        self, plans: Sequence[Plan], steps: Sequence[tuple[Day, int]], year: int | None = None
    ) -> list[tuple[Envelope, Envelope] | None]:
        within = all(0 <= step < self.study.steps for _, step in steps)
        if not (within and 0 < len(steps) <= MOST_STEPS):
            raise StrategyError(
                f"`steps` needs 1 to {MOST_STEPS:,} pairs of a day and a step from 0 to"
                f" {self.study.steps - 1}."
            )
        year = self.study.year if year is None else year
        refuse_other_years(self.study, year)
        parcel, log = self._probes(tuple(steps), year), self._search.log
        log.probed += len(plans)
        if self._may_screen:
            log.engine = "batch"
        return list(self._search.pool.map(Probe.solve, parcel, map(self._whole, plans)))

    def _probe(self, steps: tuple[tuple[Day, int], ...], year: int) -> Parcel[Probe]:
        own = self.limits
        of_year = self._year.without(Plan()).limits if self._year else own
        over = {
            str(number): (own if day in self.study.days else of_year).already_over.get(day.name, {})
            for number, (day, _) in enumerate(steps)
        }
        limits = replace(own, already_over=over)
        return Parcel(Probe(in_year(self.study, year), steps, limits, self._may_screen))

    def say(self, text: str) -> None:
        self._search.progress.say(str(text))

    def _whole(self, plan: Plan) -> Plan:
        return with_prices(self.study, self.study.plan.plus(plan))

    def aim(self, objective: Objective, generations: int = 1) -> None:
        if not objective.names:
            raise StrategyError("An Objective needs a figure to maximise or minimise.")
        job = Job(self._cases.baseline, objective)
        if job.watched is not None:
            job.baseline = replace(job.baseline, without=self._cases.watching(job.watched))
        self.objective, self._parcel = objective, Parcel(job, self.study.sources)
        self._entries: dict[str, LogLine] = {}
        self._leaders: dict[str, Candidate] = {}
        self._top: dict[str, Candidate] = {}
        self._generation = 0
        self._search.log.searches.append(self._entries)
        self._number = len(self._search.log.searches)
        self._search.progress.stage(f"Searching for the best {objective.names[0]}", generations)

    def evaluate(self, plans: Sequence[Plan]) -> list[Candidate]:
        scored = self._score(plans, exact=False)
        self._close_generation(scored)
        return [candidate for _, candidate in scored]

    def confirm(self, plans: Sequence[Plan]) -> list[Candidate]:
        return [candidate for _, candidate in self._score(plans, exact=True)]

    def best(self) -> Candidate:
        if not (self.objective and self._top):
            raise StrategyError("The planner asked for the best candidate before evaluating any.")
        leaders = [self._top.get(key, leader) for key, leader in self._leaders.items()]
        return finalists.choose(list(self._top.values()), leaders, len(self._entries), self.confirm)

    def solve(
        self, plans: Sequence[Plan], steps: Sequence[Sequence[int]] | None = None
    ) -> list[Solution]:
        whole, pool = [self._whole(plan) for plan in plans], self._search.pool
        if steps is None:
            solved = pool.map(scoring.solve_plan, self._parcel, whole)
        else:
            by_day, every = [sorted(set(own)) for own in steps], set(range(self.study.steps))
            fit = all(own and set(own) <= every for own in by_day)
            if not fit or len(by_day) != len(self.study.days):
                raise StrategyError(
                    f"`steps` needs a list for each of the {len(self.study.days)} days, with one"
                    f" or more steps from 0 to {self.study.steps - 1}."
                )
            solved = pool.map(scoring.sample_plan, self._parcel, [(p, by_day) for p in whole])
        return [
            self._parcel.content.milestones.solution(*pair)
            for pair in zip(whole, solved, strict=True)
        ]

    def screen(self, plans: Sequence[Plan]) -> list[Solution | None]:
        if not self._may_screen:
            return [None] * len(plans)
        whole, stages = [self._whole(plan) for plan in plans], self._parcel.content.milestones
        solved = self._search.pool.map(scoring.screen_plan, self._parcel, whole)
        return [
            None if years is None else stages.solution(plan, years)
            for plan, years in zip(whole, solved, strict=True)
        ]

    @cached_property
    def _may_screen(self) -> bool:
        """Whether the batch solver repeats the days that OpenDSS has solved with no plan."""
        if self._search.engine == "opendss":
            return False
        (years,) = self._search.pool.map(scoring.screen_plan, self._parcel, [Plan()])
        if years is None:
            return False
        days = list(map(agreement.compare, self._cases.baseline.without, years[-1].days))
        return self._search.engine == "batch" or not agreement.worst(days).objection

    def linearise(self, plan: Plan, sites: Sequence[str]) -> list[Linearisation]:
        study, whole = self.study, self._whole(plan)
        asked = [(index, whole, tuple(sites)) for index in range(len(study.days))]
        days = list(self._search.pool.map(scoring.linearise_plan, self._parcel, asked))
        as_it_happens = all(day.forecast is day.profiles for day in study.days)
        if (
            self.objective
            and self.objective.watch is None
            and as_it_happens
            and self._parcel.content.milestones.is_plain(whole)
            and not study.carry_soc
            and not (study.in_sequence and study.days[1:])
        ):
            # These are the very days that `confirm` would solve.
            job, runs = self._parcel.content, tuple(day.run for day in days)
            solved = SolvedYear(study.year, runs, job.baseline.without, ())
            score = job.score(job.milestones.solution(whole, [solved]), "opendss")
            self._enter(plan_key(plan), plan, score)
        return days

    def _score(self, plans: Sequence[Plan], exact: bool) -> list[tuple[str, Candidate]]:
        if self.objective is None:
            raise StrategyError("The planner must call evaluator.aim before it evaluates plans.")
        if len(plans) > MAX_GENERATION or not all(isinstance(plan, Plan) for plan in plans):
            raise StrategyError(f"The evaluator takes a list of up to {MAX_GENERATION:,} Plans.")
        keys, entries = [plan_key(plan) for plan in plans], self._entries
        new = {
            key: plan
            for key, plan in zip(keys, plans, strict=True)
            if key not in entries or (exact and entries[key].score.engine != "opendss")
        }
        if new:
            for (key, plan), score in zip(new.items(), self._solve(new, exact), strict=True):
                self._enter(key, plan, score)
        scores = (entries[key].score for key in keys)
        return [
            (
                key,
                Candidate(plan, s.figures, self.objective.costs(s.figures), s.violation, s.engine),
            )
            for key, plan, s in zip(keys, plans, scores, strict=True)
        ]

    def _enter(self, key: str, plan: Plan, score: ScoreRecord) -> None:
        assert self.objective is not None
        log, entry = self._search.log, self._entries.get(key)
        if entry is None:
            self._entries[key] = LogLine(self._generation + 1, plan.describe(), score)
            log.candidate_days += len(self.study.days)
        elif entry.score.engine != score.engine:
            log.note_confirmation(entry.score, score, self.objective.names[0])
            self._entries[key] = entry._replace(score=score)

    def _solve(self, new: Mapping[str, Plan], exact: bool) -> list[ScoreRecord]:
        search, whole = self._search, [self._whole(plan) for plan in new.values()]
        engine: Engine = "opendss" if exact or not self._use_batch(whole) else "batch"
        keys = [engine, *new, *self.limits.rated]  # A default limit is not in the scenario.
        keys += map(repr, self._narrowed)
        if (scores := search.journal.replay(keys)) is not None:
            search.log.started = time.perf_counter()
            return scores
        chunks = [(engine, chunk) for chunk in self._chunks(whole, engine)]
        answers = search.pool.map(scoring.score_plans, self._parcel, chunks)
        scores = [score for answer in answers for score in answer]
        seconds = search.journal.earlier_seconds + time.perf_counter() - search.log.started
        search.journal.record(keys, scores, seconds)
        return scores

    def _chunks(self, plans: list[Plan], engine: Engine) -> list[list[Plan]]:
        """Tasks large enough to pay for their trip, and many enough to keep every worker busy."""
        study, workers = self.study, max(self._search.pool.size, 1)
        size_each = (len(study.feeder.points.names) + 100) * study.steps * len(study.days)
        worth = (2_000_000 if engine == "batch" else 100_000) / size_each
        size = max(min(math.ceil(len(plans) / (2 * workers)), int(worth)), 1)
        if engine == "batch":
            size = math.ceil(size / LANES) * LANES
            count = math.ceil(len(plans) / size)
            if count % workers:  # Whole blocks of lanes would leave a worker idle.
                size = math.ceil(len(plans) / max(count - count % workers, workers))
        return [plans[first : first + size] for first in range(0, len(plans), size)]

    def _use_batch(self, plans: Sequence[Plan]) -> bool:
        search, study = self._search, self.study
        if search.engine == "opendss":
            return False
        if not all(suits_batch(study, plan) for plan in plans):
            return self._decline("it doesn't model a closed-loop dispatcher")
        if self._batch_fits is None:
            days = sorted(range(len(study.days)), key=lambda index: -study.days[index].weight)
            sample = sorted(plans, key=lambda plan: plan.is_empty)
            asked = [(day, sample[n % len(sample)]) for n, day in enumerate(days[:_CHECKED_DAYS])]
            check = agreement.worst(list(search.pool.map(scoring.check_day, self._parcel, asked)))
            search.log.check = search.log.check or check
            forced = search.engine == "batch" and not check.unsupported
            self._batch_fits = forced or not check.objection or self._decline(check.objection)
            if self._batch_fits:
                search.log.engine = "batch"
        return self._batch_fits

    def _decline(self, reason: str) -> bool:
        search = self._search
        if search.engine == "batch":
            message = f"the batch solver can't be used here: {reason}"
            raise InputError(Problem(message, "Use --engine auto or opendss.", key="--engine"))
        if not search.log.reason:
            search.log.reason = f"The batch solver is not used: {reason}."
            search.progress.say(f"{search.log.reason} Searching with OpenDSS.")
        return False

    def _close_generation(self, scored: Sequence[tuple[str, Candidate]]) -> None:
        assert self.objective is not None
        self._generation += 1
        ranked = sorted((self._top | dict(scored)).items(), key=lambda pair: pair[1].rank)
        self._top = dict(ranked[: finalists.RESERVES])
        if not ranked:
            return
        key, leader = ranked[0]
        self._leaders[key] = leader
        name = self.objective.names[0]
        self._search.log.convergence.append(
            {
                "search": self._number,
                "generation": self._generation,
                "candidates": len(self._entries),
                "feasible": sum(candidate.feasible for _, candidate in scored),
                "objective": name,
                "best": leader.figures.get(name),
                "violation": leader.violation,
                "engine": leader.engine,
            }
        )
        note = f"best {leader.figures[name]:,.6g}" if leader.feasible else "none feasible yet"
        # A narrowed search sees only a part of the plan, so its best is not the run's.
        self._search.progress.advance("" if self._narrowed else note)


def cases_of(cases: Cases, pool: Pool, asked: OneYear) -> Cases:
    whole = cases.study
    refuse_other_years(whole, asked.year)
    plan = with_prices(whole, whole.plan.plus(Plan(measures=asked.measures)))
    study, units = apply_plan.stage(apply_plan.in_year(whole, asked.year), plan)
    # A study of one year has no later year in which to retire a battery.
    kept = tuple(replace(battery, retired=None) for battery in units.batteries)
    study = replace(
        study, plan=replace(units, batteries=kept), growth=None, ungrown=None, arrivals=Arrivals()
    )

    ratings = study.feeder.ratings
    limits = cases.baseline.limits.for_ratings(whole.feeder.ratings, ratings)
    ignored = [name.strip().lower() for name in asked.ignore]
    elements = {name: _ANY_LOADING for name in ignored if name in ratings.index}
    buses = {study.feeder.bus(name).name for name in ignored if name not in elements}
    over = {day.name: {**limits.already_over.get(day.name, {}), **elements} for day in study.days}
    limits = replace(limits, already_over=over, settled=True)
    return Cases(apply_plan.without_voltages_at(study, buses), pool, Progress(), limits=limits)
