"""The interface of strategies that site and size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from cosim.model.plan import Plan
from cosim.model.study import Study
from cosim.simulation.evaluation import Evaluator
from cosim.simulation.strategy import Strategy


@dataclass(frozen=True)
class Chart:
    """A view for the report, drawn from columns of a table. Give units in the labels."""

    title: str
    """The heading above the chart."""
    table: str
    """A key of `Outcome.tables`, or "candidates" or "convergence"."""
    x: str
    """The column along the horizontal axis."""
    y: str
    """The column along the vertical axis."""
    x_label: str
    """The label of the horizontal axis."""
    y_label: str
    """The label of the vertical axis."""
    kind: Literal["line", "scatter", "bar"] = "line"
    """How the rows are drawn."""
    group: str | None = None
    """A column whose values each get a colour."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A planner's chosen plan, and what else it has to show."""

    plan: Plan
    """The plan that the run is to solve and report."""
    tables: Mapping[str, Sequence[Mapping[str, Any]]] = field(default_factory=dict)
    """Rows by table name; each table is written as `<name>.csv` and shown in the report."""
    charts: Sequence[Chart] = ()
    """Charts to add to the report."""
    alternatives: Mapping[str, Plan] = field(default_factory=dict)
    """Other plans, such as a front's members; each is written as `designs/<name>.toml`.

    Those named "nothing", "batteries", "no-batteries" and "mixed" are also solved and compared.
    """
    notes: Sequence[str] = ()
    """Sentences for the user, which go into the summary and the report."""
    unmendable: Mapping[str, str] = field(default_factory=dict)
    """Each bus or element whose limit no plan was found for, with a sentence on why."""
    holding_elsewhere: Sequence[str] = ()
    """The alternatives that hold every limit but those of `unmendable`, and leave those no worse.

    They are compared with each other as feasible ones would be.
    """
    ruled_out: Mapping[str, str] = field(default_factory=dict)
    """The alternatives that a bound shows can't win, each with a sentence. They are not solved."""
    not_tried: Mapping[str, str] = field(default_factory=dict)
    """The alternatives that were not looked for, each with a sentence. They are not solved."""


class Planner(Strategy):
    """The base class of strategies that choose what to install. Write its `plan` method."""

    def defaults(self, study: Study) -> Mapping[str, Any]:
        """Give the settings that apply wherever the scenario has none of its own.

        Parameters
        ----------
        study : Study
            The scenario as it reads without these defaults.

        Returns
        -------
        mapping
            Scenario tables as nested data, such as `{"economics": {"years": 25}}`.
        """
        return {}

    def size(self, study: Study) -> int | None:
        """Estimate the size of the search, so that `cosim check` can estimate its time.

        Parameters
        ----------
        study : Study
            What would be planned.

        Returns
        -------
        int or None
            About how many candidates it evaluates, or None if that is not known.
        """
        return None

    def plan(self, study: Study, evaluator: Evaluator) -> Plan | Outcome:
        """Choose what to install.

        Parameters
        ----------
        study : Study
            The feeder, the days and the candidate buses.
        evaluator : Evaluator
            It solves and scores the plans that you try.

        Returns
        -------
        Plan or Outcome
            The chosen plan, alone or with tables, charts and notes.
        """
        raise NotImplementedError("write `plan`")
