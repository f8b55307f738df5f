"""The interface through which a planner solves and scores plans."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from cosim.model.envelope import Envelope
from cosim.model.limits import Limits
from cosim.model.linearisation import Linearisation
from cosim.model.measures import Measure
from cosim.model.plan import Plan
from cosim.model.study import Day, Study
from cosim.simulation.solution import Solution


@dataclass(frozen=True, eq=False)
class Objective:
    """How a search scores its candidates."""

    score: Callable[[Solution], Mapping[str, float]]
    """A function that takes a `Solution` and returns figures by name.

    It runs on the workers. A figure named "violation" is added to the violation of the limits, so
    it can state a constraint of your own.
    """
    maximise: Sequence[str] = ()
    """The names of the figures to maximise."""
    minimise: Sequence[str] = ()
    """The names of the figures to minimise."""
    watch: Sequence[int] | None = None
    """Indices of `Feeder.points`, for `DayRun.watched_mean_pu` and `watched_square_pu2`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names in `maximise`, followed by those in `minimise`."""
        return (*self.maximise, *self.minimise)

    def costs(self, figures: Mapping[str, float]) -> tuple[float, ...]:
        """Turn figures into costs, of which less is always better.

        Parameters
        ----------
        figures : mapping of float
            What `score` returned.

        Returns
        -------
        tuple of float
            One cost for each of `names`. A figure to maximise is negated, and a missing figure
            costs infinity.
        """
        signs = [-1] * len(self.maximise) + [1] * len(self.minimise)
        return tuple(
            sign * figures[name] if name in figures else math.inf
            for sign, name in zip(signs, self.names, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan and its score."""

    plan: Plan
    """The plan as the planner gave it."""
    figures: Mapping[str, float]
    """What `Objective.score` returned for it."""
    costs: tuple[float, ...]
    """The figures of the objective, as from `Objective.costs`. Less is better."""
    violation: float
    """How far it breaks the limits.

    It is zero if they all hold, and infinite if a day has no solution.
    """
    engine: Literal["opendss", "batch"]
    """The engine that scored it."""

    @property
    def feasible(self) -> bool:
        """Whether it keeps every limit."""
        return self.violation == 0

    @property
    def rank(self) -> tuple[float, ...]:
        """A sort key that puts the best first.

        Feasible candidates come in the order of their costs, and then the others in the order of
        their violation.
        """
        return (self.violation, *self.costs)


class Evaluator(Protocol):
    """Solves and scores plans for a planner, and takes care of engines, workers and resuming.

    Each plan is added to the scenario's own batteries and planned generators before it is solved.
    """

    @property
    def study(self) -> Study:
        """The study whose days it solves."""

    @property
    def limits(self) -> Limits:
        """The limits that plans must keep, as numbers."""

    def case(self, name: Literal["base", "renewables"]) -> Solution:
        """Get one of the cases that have no plan.

        Parameters
        ----------
        name : {"base", "renewables"}
            The feeder as it was modelled, or with the scenario's added PV and wind.

        Returns
        -------
        Solution
            That case, solved in OpenDSS.
        """

    def aim(self, objective: Objective, generations: int = 1) -> None:
        """Start a search. Call this before `evaluate`, `confirm` or `best`.

        Parameters
        ----------
        objective : Objective
            How candidates are scored from now on.
        generations : int
            How many calls of `evaluate` the progress bar should expect.
        """

    def evaluate(self, plans: Sequence[Plan]) -> list[Candidate]:
        """Score one generation of plans, on the fastest engine that is right for them.

        Parameters
        ----------
        plans : sequence of Plan
            A plan that this search has already scored is not solved again.

        Returns
        -------
        list of Candidate
            One for each plan, in the same order.
        """

    def confirm(self, plans: Sequence[Plan]) -> list[Candidate]:
        """Score plans in OpenDSS. This does not count as a generation.

        Parameters
        ----------
        plans : sequence of Plan
            A plan that OpenDSS has already scored in this search is not solved again.

        Returns
        -------
        list of Candidate
            One for each plan, in the same order.
        """

    def best(self) -> Candidate:
        """Find the winner of the search so far.

        The contenders are the top few candidates and the leader after each generation. OpenDSS
        scores again those that are near enough to win.

        Returns
        -------
        Candidate
            The one with the best `rank` in OpenDSS. It is infeasible if they all are.
        """

    def solve(
        self, plans: Sequence[Plan], steps: Sequence[Sequence[int]] | None = None
    ) -> list[Solution]:
        """Solve plans in OpenDSS, and keep their series.

        Parameters
        ----------
        plans : sequence of Plan
            The plans to solve.
        steps : sequence of sequences of int, optional
            For each day, the only steps to solve. Use it for screening. Every other step repeats
            the nearest solved one, and the circuit's controls don't see it. With a closed-loop
            dispatcher, all steps are solved anyway.

        Returns
        -------
        list of Solution
            One for each plan, in the same order.
        """

    def screen(self, plans: Sequence[Plan]) -> list[Solution | None]:
        """Solve plans on every step with the batch solver, and keep their series.

        On a large feeder this is several times as fast as `solve`, even where each plan has other
        measures. Check what you choose with `solve` or `appraise`.

        Parameters
        ----------
        plans : sequence of Plan
            The plans to solve.

        Returns
        -------
        list of Solution or None
            One for each plan, in the same order. It is None where the batch solver can't model the
            plan. All are None if it disagrees with OpenDSS on the days with no plan, or if the run
            was told to use OpenDSS alone.
        """

    def linearise(self, plan: Plan, sites: Sequence[str]) -> list[Linearisation]:
        """Solve a plan on each forecast day, and find the slopes of the results.

        Parameters
        ----------
        plan : Plan
            The plan about which the slopes are taken.
        sites : sequence of str
            The buses at which power may be injected.

        Returns
        -------
        list of Linearisation
            One for each day of the study.
        """

    def variant(self, settings: Mapping[str, Any]) -> Evaluator:
        """Make an evaluator for the scenario with some keys changed.

        Parameters
        ----------
        settings : mapping
            The new values by key, as in `cosim.run`. None removes a key.

        Returns
        -------
        Evaluator
            It has a study of its own, and needs its own call of `aim`.
        """

    def at(
        self, year: int | None = None, measures: Sequence[Measure] = (), ignore: Sequence[str] = ()
    ) -> Evaluator:
        """Make an evaluator for one year alone, in which some measures are built and paid for.

        Parameters
        ----------
        year : int, optional
            By default that of `study`, which under `[growth]` is the last.
        measures : sequence of Measure
            Those of this year or earlier are built, with the scenario's own.
        ignore : sequence of str
            Buses whose voltages, and elements whose limit `"rating"`, it does not count.

        Returns
        -------
        Evaluator
            It has this one's limits. Its `renewables` case has the measures.

        Raises
        ------
        RunError
            If a day has no solution with these measures.
        """

    def appraise(self, plan: Plan) -> Solution:
        """Solve one plan in OpenDSS and value it as the summary will.

        Scores take a battery at the health that is simulated. This also solves it new and worn out,
        for each year's benefits, so use it to choose among a few finalists.

        Parameters
        ----------
        plan : Plan
            It is solved only once, however often it is asked for.

        Returns
        -------
        Solution
            Look at its `failure` first.
        """

    def replay(self, plan: Plan, confirm: bool = True) -> Solution:
        """Solve one plan on the whole year under `hold_all_year`, or else on the study's days.

        A planner that calls this is taken to see to the year itself, and is not run again with more
        days. Evaluators from `variant` and `at` know only their own days.

        Parameters
        ----------
        plan : Plan
            `Plan()` gives the days themselves, as `study.days` of the result.
        confirm : bool
            Whether to judge and value the plan just as the run will. Without it, a year may come
            from the batch solver alone, and batteries are taken at the health that is simulated.

        Returns
        -------
        Solution
            Look at its `failure` first.
        """

    def probe(
        self, plans: Sequence[Plan], steps: Sequence[tuple[Day, int]], year: int | None = None
    ) -> list[tuple[Envelope, Envelope] | None]:
        """Solve plans on a few steps, with their batteries idle. This is the quickest way to rank.

        A regulator may stand anywhere in its band, and a switched capacitor may be on or off
        between its settings. So each plan is solved twice: with the controls low, and then high.

        Parameters
        ----------
        plans : sequence of Plan
            The plans to solve.
        steps : sequence of pairs of a Day and int
            Up to 1,440 steps of `study` or of a `replay`, in the order of rising import.
        year : int, optional
            By default that of `study`, which under `[growth]` is the last.

        Returns
        -------
        list of pairs of Envelope or None
            For each plan, the result with the controls low and that with them high. It is None if
            a step has no solution.
        """

    def say(self, text: str) -> None:
        """Tell whoever watches the run how the search is going.

        Parameters
        ----------
        text : str
            One line.
        """
