"""What `cosim run` prints, without and with --verbose."""

import copy
from pathlib import Path

import pytest

import cosim
from circuits import LOAD, grid_and_loss_kw, plain, scenario_for
from cosim.cli.run_printing import print_result
from support import command, write

KINDS = ("line", "transformer", "regulator", "capacitor", "setting", "inverter", "curtailment")
LONG = "and so on at some length " * 12
# The load's 300 kvar take 0.00015 pu in the source alone, so no conductor can mend this.
TOO_LOW = """
[profiles]
price = 0.1
[limits]
v_min_pu = 0.9999
[economics]
[plan]
strategy = "least-cost"
technology = "lfp"
measures = ["line"]
effort = 0.1
"""


def assert_fits_a_screen(text, most_lines=24):
    lines = text.splitlines()
    assert len(lines) <= most_lines, text
    assert max(map(len, lines)) <= 100, text


def run_here(folder, toml, *flags):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        file = write(folder, scenario_for(folder, LOAD, toml))
        return command("run", file, "--out", "run", "--workers", 0, *flags)


def test_a_run_without_a_plan_gives_its_key_figures(tmp_path):
    short, whole = (run_here(tmp_path, "", *flags).stdout for flags in ([], ["--verbose"]))
    grid_kw, loss_kw = grid_and_loss_kw(plain(LOAD))
    assert_fits_a_screen(short, 12)
    for words in (f"{24 * loss_kw:,.1f}", f"{grid_kw:,.1f}", "Every limit holds", "report.html"):
        assert words in short and words in whole
    assert "--verbose" in short and "renewables" not in short
    assert "renewables" in whole and "--verbose" not in whole


@pytest.fixture(scope="module")
def unplanned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unplanned")
    return run_here(folder, TOO_LOW), cosim.Result(folder / "run")


def test_exit_3_says_only_that_no_plan_was_found(unplanned):
    done, result = unplanned
    last = done.stderr.splitlines()[-1]
    assert done.exit_code == 3 and last.startswith("No plan was found")
    assert_fits_a_screen(done.stdout + last)
    for shown in (done.stdout, (result.folder / "report.html").read_text(encoding="utf-8")):
        assert "No plan was found that holds every limit" in shown
        assert "is feasible" not in shown and "o measure can mend" not in shown


@pytest.mark.parametrize("count", [1, 5, 30, 210])
def test_the_largest_answer_fits_one_screen(unplanned, capsys, count):
    summary = copy.deepcopy(unplanned[1].summary)
    summary["plan"]["measures"] = [
        {"kind": KINDS[n % 7], "where": f"line.l{n}", "what": LONG, "cost": 1000.0, "year": n % 3}
        for n in range(count)
    ]
    battery = {"kw": 10, "kwh": 40, "technology": "lfp", "bus": "b", "origin": "planner"}
    summary["plan"]["batteries"] = [battery | {"name": f"b{n}"} for n in range(count)]
    summary["economics"]["batteries"] = [{"capital_cost": 500.0}] * count
    summary["name"], summary["not_checked"] = LONG, LONG
    summary["choice"]["reason"] = f"The mix wins, {LONG * 4}"
    summary["notes"] = summary["warnings"] = [LONG] * count
    summary["violations"] = [{"message": LONG}] * count
    summary["unmendable"] = [{"where": "far", "reason": LONG}] * count
    overload = {"element": "line.l1", "rating": "9 A", "loading": 2, "without_plan": 3}
    summary["overloads"] = [overload | {"day": "d", "time": "12:00"}] * count
    print_result(summary, Path("runs/mine"), False, False)
    printed = capsys.readouterr().out
    assert_fits_a_screen(printed, 23)
    words = " ".join(printed.split())
    for part in ("doing nothing", "The mix wins", "NPV", "Places left broken:", "Overloads:"):
        assert part in words
    if count == 210:
        assert "210 x battery, 2,100 kW and 8,400 kWh in all, for 105,000" in words
        assert words.count(" in years 0 to 2, for 30,000") == len(KINDS)
        assert "of 210)" in words and "210 warnings" in words
