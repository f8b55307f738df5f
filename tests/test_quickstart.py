"""The first run, and the README's account of it."""

import re
import runpy

import pytest

import cosim
from support import ROOT, command

TOOL = runpy.run_path(str(ROOT / "tools" / "make_readme.py"))
NUMBER = re.compile(r"-?\d[\d,]*")


def words(text):
    return NUMBER.sub("#", text).replace(">", "").split()


def numbers(text):
    return [int(found.replace(",", "")) for found in NUMBER.findall(text)]


def test_the_quickstart_gives_the_answer_that_the_readme_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", "--example", "quickstart").exit_code == 0
    done = command("run", "quickstart.toml", "--workers", 0)
    assert done.exit_code == 0 and "mix (chosen)" in done.stdout
    summary = cosim.Result("runs/quickstart").summary
    assert summary["year_check"]["holds"] and summary["year_check"]["hours_without_plan"] > 0

    block = TOOL["BLOCK"].search((ROOT / "README.md").read_text(encoding="utf-8"))
    shown = block[0].removeprefix(block[1]).removesuffix(block[2])
    found = TOOL["comparison"](summary) + "\n" + TOOL["whole_year"](summary)
    fix = "run the quickstart, and then python tools/make_readme.py runs/quickstart"
    assert words(found) == words(shown), fix
    # Another version of HiGHS may pick another of an LP's equal optima.
    assert numbers(found) == pytest.approx(numbers(shown), rel=0.02), fix
