"""Running a pymoo algorithm against an evaluator."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.model.arrays import Floats
from cosim.model.plan import Plan
from cosim.simulation.planner import Candidate, Evaluator, Objective

# pymoo can't rank infinities.
_WORST = 1e30


def evolve(
    evaluator: Evaluator,
    objective: Objective,
    algorithm: Any,
    decode: Callable[[Floats], Plan],
    lower: ArrayLike,
    upper: ArrayLike,
    generations: int,
    most_generations: int | None = None,
) -> Iterator[list[Candidate]]:
    """Yield the population after each generation, for `generations` or `most_generations`.

    `decode` turns a vector within the bounds into a plan. The violation is pymoo's one
    constraint, and the study's seed its seed. Leave the loop to stop early.
    """
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination

    low, high = np.asarray(lower, dtype=np.float64), np.asarray(upper, dtype=np.float64)
    problem = Problem(n_var=len(low), n_obj=len(objective.names), n_ieq_constr=1, xl=low, xu=high)
    algorithm.setup(problem, seed=evaluator.study.seed, termination=NoTermination(), verbose=False)
    evaluator.aim(objective, generations)
    for _ in range(most_generations or generations):
        offspring = algorithm.ask()
        if offspring is None or not len(offspring):
            return  # Every design within reach has been tried.
        candidates = evaluator.evaluate([decode(member.X) for member in offspring])
        costs = np.minimum([candidate.costs for candidate in candidates], _WORST)
        violations = np.minimum([[candidate.violation] for candidate in candidates], _WORST)
        for member, candidate, cost, size in zip(
            offspring, candidates, costs, violations, strict=True
        ):
            member.F, member.G, member.CV = cost, size, size
            member.data["candidate"] = _Held(candidate)
        algorithm.tell(infills=offspring)
        yield [member.data["candidate"].candidate for member in algorithm.pop]


class _Held:
    """Keeps pymoo from copying a candidate each time it copies an individual."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate

    def __deepcopy__(self, _: object) -> _Held:
        return self
