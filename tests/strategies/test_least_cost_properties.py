"""The main job on three public feeders, and what must be true of any plan that it gives."""

import dataclasses

import pytest

import cosim
from cosim.search.evaluator import PlanEvaluator
from cosim_strategies.least_cost import LeastCost
from support import command, outside_data

SETTINGS = ["setting", "inverter", "curtailment"]
NO_BATTERY = [*SETTINGS, "capacitor", "regulator", "line", "transformer"]
FEEDERS = {
    # Settings alone hold here, and cost less than the wires that the search finds first.
    "csiro/N/Master.dss": {
        "pv_fleet.penetration": 2.0,
        "plan.measures": NO_BATTERY,
        "time.step_minutes": 15,
    },
    "37Bus/ieee37.dss": {"pv_fleet.penetration": 1.0},
    "123Bus/IEEE123Master.dss": {"pv_fleet.penetration": 1.5, "plan.effort": 0.5},
}
SAME_NPV = 0.01
"""Designs are tried on a few steps, which give a year's money to about this share."""


@pytest.mark.parametrize("feeder", FEEDERS)
def test_the_plan_holds_and_nothing_near_it_is_better(tmp_path, monkeypatch, feeder):
    """One test for all the checks, since each pytest worker would plan a fixture's feeder anew."""
    file, master = tmp_path / "scenario.toml", outside_data(f"feeders/{feeder}")
    assert command("init", master, "--plan", "--out", file).exit_code == 0
    usual = {"time.step_minutes": 60} | FEEDERS[feeder]
    monkeypatch.setattr(PlanEvaluator, "probe", remembering(PlanEvaluator.probe))

    def run(**settings):
        return cosim.run(file, settings=usual | settings, workers=0)

    result = run()
    the_plan_holds_all_year_and_the_table_has_its_npv(result)
    allowing_more_kinds_of_measure_makes_no_plan_worse(run, result)
    prices_do_not_change_what_is_feasible(run)
    no_measure_can_be_dropped_or_made_smaller_for_a_better_plan(run, result)


def remembering(probe):
    """The runs of one feeder differ only in prices and options, so they share their power flows."""
    known = {}

    def shared(evaluator, plans, steps, year):
        when = tuple((day.name, step, day in evaluator.study.days) for day, step in steps), year
        keys = [(when, str([(m.kind, m.where, m.values) for m in p.measures])) for p in plans]
        new = {key: plan for key, plan in zip(keys, plans, strict=True) if key not in known}
        known.update(zip(new, probe(evaluator, list(new.values()), steps, year), strict=True))
        return [known[key] for key in keys]

    return shared


def npv(result):
    return result.summary["economics"]["npv"]


def the_plan_holds_all_year_and_the_table_has_its_npv(result):
    summary = result.summary
    assert summary["feasible"] and summary["year_check"]["holds"]
    assert summary["year_check"]["hours_without_plan"] > 0
    rows = {row["name"]: row for row in summary["alternatives"]}
    assert rows[summary["choice"]["name"]]["npv"] == pytest.approx(npv(result))
    assert (result.folder / "report.html").exists()


def allowing_more_kinds_of_measure_makes_no_plan_worse(run, result):
    fewer = run(**{"plan.measures": SETTINGS})
    assert not fewer.summary["feasible"] or npv(result) >= npv(fewer) - SAME_NPV * abs(npv(fewer))


def prices_do_not_change_what_is_feasible(run):
    dear = {"economics.currency": "cents", "costs.per_dollar": 100, "plan.effort": 0.3}
    dear["plan.measures"] = NO_BATTERY  # Or batteries would stand in for the dear equipment.
    assert run(**dear).summary["feasible"]


class CutBack(LeastCost):
    """The best that holds of a given plan with one measure dropped, or a size smaller."""

    class Options(LeastCost.Options):
        given: tuple[dict, ...] = ()

    def plan(self, study, evaluator):
        assets = cosim.Assets(study)
        given = [cosim.Measure(m["kind"], m["where"], m["values"]) for m in self.options.given]
        rows = []
        for one in given:
            rest = [other for other in given if other is not one]
            for smaller in ([], *([less] for less in self.smaller(assets, one))):
                plan = cosim.Plan(measures=[*rest, *smaller])
                # What fails on the study's own days needs no year to rule it out.
                (solved,) = evaluator.screen([plan])
                if not (solved and solved.violations):
                    solved = evaluator.replay(plan, confirm=False)
                holds = not (solved.failure or solved.violations)
                rows.append({"holds": holds, "npv": solved.economics.npv if holds else None})
        return cosim.Outcome(cosim.Plan(measures=given), tables={"cutbacks": rows})

    def smaller(self, assets, measure):
        if measure.kind not in ("capacitor", "line", "transformer"):
            return []
        sizes = assets.upgrades(measure.kind, measure.where)
        if measure.kind == "capacitor":  # It keeps its control.
            sizes = [dataclasses.replace(measure, values=measure.values | s.values) for s in sizes]
        price = assets.priced(measure).cost
        return [one for one in map(assets.priced, sizes) if one.cost < price][-1:]


def no_measure_can_be_dropped_or_made_smaller_for_a_better_plan(run, result):
    given = result.summary["plan"]["measures"]
    again = run(**{"plan.strategy": f"{__file__}:CutBack", "plan.given": given})
    cutbacks = again.table("cutbacks")
    assert len(cutbacks) >= len(given) > 0 and npv(again) == pytest.approx(npv(result))
    assert not (cutbacks.npv[cutbacks.holds] > npv(result) + SAME_NPV * abs(npv(result))).any()
