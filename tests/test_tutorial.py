"""The tutorial, followed as a newcomer would."""

import re
import runpy

import pytest

import cosim
from support import ROOT

TOOL = runpy.run_path(str(ROOT / "tools" / "make_tutorial.py"))
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
# The estimate depends on the machine's cores.
RUN_TIME = re.compile(r"^Run time:.*", re.MULTILINE)


def words_and_numbers(printed):
    text = RUN_TIME.sub("Run time:", printed).replace("\\", "/")
    numbers = [float(found.replace(",", "")) for found in NUMBER.findall(text)]
    return NUMBER.sub("#", text).split(), numbers


def test_the_commands_print_what_the_tutorial_shows(tmp_path):
    page = TOOL["PAGE"].read_text(encoding="utf-8")
    results = TOOL["follow"](page, tmp_path)
    assert [result.exit_code for result in results] == [0, 0, 0, 0, 0, 3]

    fix = "run python tools/make_tutorial.py, and bring the text around the output up to date"
    for (_, shown), result in zip(TOOL["BLOCK"].findall(page), results, strict=True):
        words, numbers = words_and_numbers(result.stdout)
        shown_words, shown_numbers = words_and_numbers(shown)
        assert words == shown_words, fix
        assert numbers == pytest.approx(shown_numbers, rel=0.001), fix

    # The figures that the text gives beside the output.
    summary = cosim.Result(tmp_path / "runs/scenario").summary
    year = summary["year_check"]
    [worst] = year["cases"]["renewables"]["violations"]
    saved = summary["economics"]["benefits_per_year"]["loss"]
    said = [
        f"saves about {round(saved, -1):.0f} $ a year",
        f"costs {-summary['economics']['npv']:,.0f} $",
        f"about {year['hours_without_plan']:.0f} hours of the year",
        f"falls to {worst['value']:.3f} pu, at `{worst['where'].split('.')[0]}`",
    ]
    assert [one for one in said if one not in " ".join(page.split())] == []
