"""A thin builder that hands arrays of columns and rows to HiGHS."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from cosim.errors import RunError
from cosim.model.arrays import Floats, Ints
from cosim.optimisation.expression import Expression

# Two variables both count as used when each is above this share of its bound.
_USED_SHARE = 1e-7
# After this many rounds of rounding, the conflict is only moving from step to step.
_GENTLE_ROUNDS = 3


class Optimum(NamedTuple):
    """The solution of a `LinearProgram`."""

    values: Floats
    """The value of each column."""
    duals: Floats
    """The change in cost per unit rise of each row's bound; zeros when there are integers."""
    cost: float
    """The cost at these values."""


class LinearProgram:
    """A linear program that is built from arrays, and minimised by HiGHS.

    A column is a variable and a row is a constraint. You may add to the program after solving it.
    The next solve then starts from the last solution.

    Parameters
    ----------
    **highs_options
        Options of HiGHS, by their own names. By default it is silent, uses one thread, and stops
        after 2,000 nodes when there are integers, so that any machine gives the same answer.
    """

    def __init__(self, **highs_options: Any) -> None:
        self._highs = highspy.Highs()
        # One thread and a node limit, not a time limit: the answer must repeat on any machine.
        defaults = {"output_flag": False, "threads": 1, "presolve": "off", "mip_max_nodes": 2000}
        self._presolve_given = "presolve" in highs_options
        for name, value in (defaults | highs_options).items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS has no option {name} that takes {value!r}")
        self._cost, self._lower, self._upper = np.zeros((3, 0))
        self._apart: list[tuple[Ints, Ints]] = []
        self._corners: set[int] = set()
        self._roundings = 0
        self._has_integers = False

    def add_columns(
        self,
        count: int,
        *,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        integer: bool = False,
    ) -> Ints:
        """Add variables.

        Parameters
        ----------
        count : int
            How many to add.
        cost : array_like
            The cost per unit: one value for all, or one for each.
        lower, upper : array_like
            The bounds: one value for all, or one for each.
        integer : bool
            Whether they must be whole numbers.

        Returns
        -------
        array of int
            The indices of the new columns.
        """
        first = self._highs.getNumCol()
        none = np.zeros(0, dtype=np.int32)
        vectors = [_spread(values, count) for values in (cost, lower, upper)]
        self._check(self._highs.addCols(count, *vectors, 0, none, none, np.zeros(0)))
        known = self._cost, self._lower, self._upper
        self._cost, self._lower, self._upper = map(np.concatenate, zip(known, vectors, strict=True))
        columns = np.arange(first, first + count, dtype=np.int64)
        if integer:
            self._has_integers = True
            kinds = np.full(count, highspy.HighsVarType.kInteger.value, dtype=np.uint8)
            self._highs.changeColsIntegrality(count, columns.astype(np.int32), kinds)
            if not self._presolve_given:
                self._highs.setOptionValue("presolve", "on")
        return columns

    def add_rows(
        self,
        terms: Sequence[tuple[Ints, ArrayLike]],
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> Ints:
        """Add constraints of the form lower ≤ Σ coefficient × column ≤ upper.

        Parameters
        ----------
        terms : sequence of (columns, coefficients)
            Both parts of a term have one entry for each row, or a single entry for all rows. A row
            must not name the same column twice.
        lower, upper : array_like
            The bounds: one value for all rows, or one for each.

        Returns
        -------
        array of int
            The indices of the new rows, as in `Optimum.duals`.
        """
        count = max(len(columns) for columns, _ in terms)
        index = np.empty((count, len(terms)), dtype=np.int32)
        value = np.empty((count, len(terms)))
        for position, (columns, coefficients) in enumerate(terms):
            index[:, position], value[:, position] = columns, coefficients
        used = value != 0
        starts = np.concatenate([[0], used.sum(axis=1).cumsum()[:-1]]).astype(np.int32)
        first = self._highs.getNumRow()
        bounds = _spread(lower, count), _spread(upper, count)
        self._check(
            self._highs.addRows(count, *bounds, used.sum(), starts, index[used], value[used])
        )
        return np.arange(first, first + count, dtype=np.int64)

    def constrain(
        self, expression: Expression, *, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Ints:
        """Add constraints of the form lower ≤ expression ≤ upper.

        Parameters
        ----------
        expression : Expression
            Each of its entries becomes one row.
        lower, upper : array_like
            The bounds, in the expression's unit: one value for all entries, or one for each.

        Returns
        -------
        array of int
            The indices of the new rows, as in `Optimum.duals`.
        """
        if not len(expression):
            return np.zeros(0, dtype=np.int64)
        low, high = (np.asarray(bound) - expression.constant for bound in (lower, upper))
        return self.add_rows(expression.terms, lower=low, upper=high)

    def span(self, expression: Expression) -> tuple[Floats, Floats]:
        """Find the range that the bounds of its columns allow an expression.

        Parameters
        ----------
        expression : Expression
            An expression in this program's columns. The rows are not taken into account.

        Returns
        -------
        low, high : array
            The least and the most that each entry can be.
        """
        low, high = expression.constant.copy(), expression.constant.copy()
        for columns, by in expression.terms:
            ends = np.where(by != 0, [self._lower[columns], self._upper[columns]], 0.0) * by
            low, high = low + ends.min(axis=0), high + ends.max(axis=0)
        return low, high

    def add_cost(self, expression: Expression, rate: ArrayLike) -> None:
        """Add Σ rate × expression to the cost.

        Parameters
        ----------
        expression : Expression
            Its constant is left out, since it does not move the optimum.
        rate : array_like
            The cost per unit of the expression: one value for all entries, or one for each.
        """
        for columns, by in expression.terms:
            np.add.at(self._cost, columns, by * np.asarray(rate))
        every = np.arange(len(self._cost), dtype=np.int32)
        self._check(self._highs.changeColsCost(len(every), every, self._cost))

    def add_excess_cost(self, expression: Expression, rate: ArrayLike) -> None:
        """Add Σ rate × max(expression, 0) to the cost, up to a constant.

        Parameters
        ----------
        expression : Expression
            The amount whose positive part is paid for.
        rate : array_like
            The cost per unit: one value for all entries, or one for each. If any is negative, the
            columns must be bounded, and you must call `enforce_apart` after solving.
        """
        rates = _spread(rate, len(expression))
        if not rates.any():
            return
        low, high = self.span(expression)
        self.add_cost(expression, rates * (low >= 0))
        either = (low < 0) & (high > 0)
        if (convex := either & (rates > 0)).any():
            excess = self.add_columns(convex.sum(), cost=rates[convex])
            self.constrain(expression[convex] - Expression([(excess, 1.0)]), upper=0)
        if (concave := either & (rates < 0)).any():
            above = self.add_columns(concave.sum(), cost=rates[concave], upper=high[concave])
            below = self.add_columns(concave.sum(), upper=-low[concave])
            parts = Expression([(above, 1.0), (below, -1.0)])
            self.constrain(expression[concave] - parts, lower=0, upper=0)
            self.keep_apart(above, below)
            self._corners.add(above[0])
            if all((self._lower[columns] >= 0).all() for columns, _ in expression.terms):
                # The excess can't outgrow what raises it. That alone often keeps the two apart.
                rising = [(columns, np.maximum(by, 0)) for columns, by in expression.terms]
                most = Expression(rising, np.maximum(expression.constant, 0))[concave]
                self.constrain(most - Expression([(above, 1.0)]), lower=0)

    def keep_apart(self, first: Ints, second: Ints) -> None:
        """Ask that at most one variable of each pair be above zero.

        The request takes effect only through `enforce_apart`.

        Parameters
        ----------
        first, second : array of int
            The columns, paired by position. Each must have a finite upper bound.
        """
        if len(first):
            self._apart.append((first, second))

    def enforce_apart(self, values: Floats, *, exact: bool = True) -> bool:
        """Tighten the program if a solution breaks `keep_apart`.

        Most solutions keep the pairs apart by themselves, so nothing is added until it is needed.
        Call this after each solve, and solve again for as long as it returns True.

        Parameters
        ----------
        values : array
            The `values` of the last solution.
        exact : bool
            If true, binary variables choose one side of each pair. If false, each pair keeps its
            larger side. That may miss the optimum, but it is far quicker in a large LP, and the
            duals stay available.

        Returns
        -------
        bool
            Whether the program was changed.
        """
        both = [
            np.minimum(values[a], values[b])
            > _USED_SHARE * np.maximum(self._upper[a], self._upper[b]) + 1e-9
            for a, b in self._apart
        ]
        if not any(used.any() for used in both):
            return False
        pairs = list(zip(self._apart, both, strict=True))
        if exact:
            broken = [pair for pair, used in pairs if used.any()]
            # Settling a cost's corner mostly takes away the reason for the other conflicts.
            broken = [pair for pair in broken if pair[0][0] in self._corners] or broken
            settled = {first[0] for first, _ in broken}
            self._apart = [pair for pair in self._apart if pair[0][0] not in settled]
            for first, second in broken:
                chosen = self.add_columns(len(first), upper=1, integer=True)
                most_first, most_second = self._upper[first], self._upper[second]
                self.add_rows([(first, 1.0), (chosen, -most_first)], upper=0)
                self.add_rows([(second, 1.0), (chosen, most_second)], upper=most_second)
            return True
        for (first, second), used in pairs:
            lesser = np.where(values[first] < values[second], first, second)
            self.cap_columns(lesser[used | (self._roundings >= _GENTLE_ROUNDS)], 0.0)
        self._roundings += 1
        return True

    def cap_columns(self, columns: Ints, upper: ArrayLike) -> None:
        """Change the bounds of some variables to zero and `upper`.

        Parameters
        ----------
        columns : array of int
            The variables.
        upper : array_like
            The new upper bound: one value for all, or one for each.
        """
        count = len(columns)
        bounds = np.zeros(count), _spread(upper, count)
        self._lower[columns], self._upper[columns] = bounds
        self._check(self._highs.changeColsBounds(count, columns.astype(np.int32), *bounds))

    def solve(self, interior_point: bool = False) -> Optimum:
        """Minimise the cost.

        Parameters
        ----------
        interior_point : bool
            Try the interior point method first. It is quicker on a large LP, but can't start from
            the last solution. It is not used when there are integers.

        Returns
        -------
        Optimum
            The values, the duals and the cost. If a search over integers reaches its limit of nodes
            or of time, this is the best solution that it found.

        Raises
        ------
        RunError
            If the program is infeasible or unbounded, or HiGHS fails on it.
        """
        # Rounding errors build up in an old basis, and the two methods fail on different programs.
        methods = ["ipm", "choose"] if interior_point else ["choose", "choose", "ipm"]
        if self._has_integers:  # Some versions of HiGHS drop the integers under "ipm".
            methods = ["choose", "choose"]
        for method in methods:
            if optimum := self._run(method):
                return optimum
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
                break
            self._highs.clearSolver()
        raise RunError(f"HiGHS found no optimum: {status}.")

    def _run(self, method: str) -> Optimum | None:
        self._highs.setOptionValue("solver", method)
        with _own_threads():
            self._highs.run()
        solution, info = self._highs.getSolution(), self._highs.getInfo()
        status = self._highs.getModelStatus()
        limits = highspy.HighsModelStatus.kSolutionLimit, highspy.HighsModelStatus.kTimeLimit
        stopped_early = status in limits and self._has_integers and solution.value_valid
        if status != highspy.HighsModelStatus.kOptimal and not stopped_early:
            return None
        values, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return Optimum(values, duals, info.objective_function_value)

    @staticmethod
    def _check(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise ValueError("HiGHS refused the data: look for NaN, or a column twice in a row")


@contextmanager
def _own_threads() -> Iterator[None]:
    """HiGHS keeps the thread count of its first run, and refuses a later run that asks for another.

    Forgetting it before and after lets cosim's LPs and the user's own take turns in one process.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _spread(values: ArrayLike, count: int) -> Floats:
    array = np.empty(count)
    array[:] = values
    return array
