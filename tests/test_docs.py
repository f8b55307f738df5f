"""The docs, held to the product."""

import ast
import dataclasses
import json
import pkgutil
import re
import runpy
import shlex
import shutil
import sys
import tomllib

import pandas as pd
import pytest
import tomli_w

import cosim
from circuits import scenario_for
from cosim.model.measures import KINDS, Costs
from cosim.replay.cases import Cases
from cosim.scenario import tables
from cosim.simulation import registry
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import ROOT, command, run, study, weighted, write

PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
REFERENCE = runpy.run_path(str(ROOT / "tools" / "make_reference.py"))


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / "docs" / name], re.DOTALL)


DISPATCHERS = blocks("how-to/write-a-dispatcher.md", "python")
PLANNERS = blocks("how-to/write-a-planner.md", "python")


def test_the_tables_of_keys_are_current_and_complete():
    stale = [page.name for page, text in PAGES.items() if REFERENCE["filled"](text) != text]
    assert stale == [], "run python tools/make_reference.py"
    names = [found[2] for text in PAGES.values() for found in REFERENCE["BLOCK"].finditer(text)]
    points = [point for named in registry.installed().values() for point in named]
    built_in = [p.load().Options for p in points if p.module.startswith("cosim_strategies")]
    wanted = {*tables.SINGLE.values(), *tables.REPEATED.values(), *built_in}
    assert wanted - set(map(pkgutil.resolve_name, names)) == set()


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[target].lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in headings]
                assert anchor in slugs, f"{page.name}: {file}#{anchor}"


@pytest.mark.parametrize(
    "source",
    [DISPATCHERS[2], PLANNERS[0], PLANNERS[2]],
    ids=["lp", "planner", "evolve"],
)
def test_the_example_strategies_act(tmp_path, source):
    file = write(tmp_path, source.replace("cosim.check_", "result = cosim.check_"), "example.py")
    assert weighted(runpy.run_path(str(file))["result"])["discharged_kwh"] > 0


def follow(guide):
    """Run the commands of a guide in the working folder."""
    lines = "".join(blocks(guide, "sh")).splitlines()
    assert lines
    for line in lines:
        done = command(*shlex.split(line)[1:], "--workers", 0)
        assert done.exit_code == 0, done.output


def test_the_guide_to_dispatchers_can_be_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, DISPATCHERS[0], "my_policy.py")
    write(tmp_path, blocks("how-to/write-a-dispatcher.md", "toml")[0], "threshold.toml")
    follow("how-to/write-a-dispatcher.md")
    figures = weighted(cosim.Result("runs/threshold"))
    assert figures["discharged_kwh"] > 0 and figures["clipped_kwh"] > 0

    monkeypatch.syspath_prepend(tmp_path)
    exec(DISPATCHERS[1].replace("cosim.check_", "result = cosim.check_"), names := {})
    del sys.modules["my_policy"]
    assert weighted(names["result"])["discharged_kwh"] > 0


def test_the_guide_to_weather_days_can_be_followed(tmp_path, monkeypatch, capsys):
    guide = "how-to/weather-days.md"
    monkeypatch.chdir(tmp_path)
    picked, dated = blocks(guide, "toml")
    write(tmp_path, picked, "weather.toml")
    follow(guide)
    exec(blocks(guide, "python")[0], {})
    assert "overcast" in capsys.readouterr().out

    result = run(tmp_path, picked.replace('[select_days]\nmethod = "weather"\n', dated))
    days = result.summary["cases"]["renewables"]["days"]
    clear, cloudy, overcast = (day["generation_kwh"] for day in days.values())
    assert clear > cloudy > overcast


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The tutorial's scenario, beside files like those that the guides name."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/tutorial/Master.dss", tmp_path)
    assert command("init", "Master.dss", "--plan").exit_code == 0
    times = pd.date_range("2023-01-01", periods=8760, freq="h", name="Time")
    meters = {"Feeder (kW)": 600 + 20 * times.hour, "Mill (kW)": 90 + times.hour}
    pd.DataFrame(meters, times).to_csv("meter.csv")
    pd.DataFrame({"MW": 0.6 + 0.02 * times.hour, "MVAr": 0.2}, times).to_csv("scada.csv")
    pd.DataFrame({"mill (kW)": 90 + times.hour}, times).to_csv("ami.csv")
    sun_kw = [max(5 - abs(time.hour - 12), 0) * (1 + time.day % 4) / 4 for time in times]
    pd.DataFrame({"kW": sun_kw}, times - pd.DateOffset(years=1)).to_csv("roof.csv")
    hours = [[0] * 24] * 12
    rate = {"energyratestructure": [[{"rate": 0.1}]]}
    rate |= {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    write(tmp_path, json.dumps(rate), "rate.json")
    return tmp_path


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(block, id=f"{guide}-{number}")
        for guide in ("load-data", "measured-data", "tariff", "no-plan", "hosting-map")
        for number, block in enumerate(blocks(f"how-to/{guide}.md", "toml"))
    ],
)
def test_each_change_that_a_guide_shows_gives_a_valid_scenario(users_folder, change):
    scenario = tomllib.loads((users_folder / "scenario.toml").read_text(encoding="utf-8"))
    for name, table in tomllib.loads(change).items():
        scenario[name] = scenario[name] | table if name in scenario else table
    if "tariff" in scenario:
        del scenario["profiles"]["price"]
    file = write(users_folder, tomli_w.dumps(scenario), "changed.toml")
    done = command("check", file, "--workers", 0)
    assert done.exit_code == 0, done.output


def test_the_example_scenario_and_script_run(tmp_path, monkeypatch, capsys):
    assert weighted(run(tmp_path, blocks("reference/scenario.md", "toml")[0]))["discharged_kwh"] > 0
    monkeypatch.chdir(ROOT)
    exec(blocks("reference/results.md", "python")[0], {})
    assert "renewables" in capsys.readouterr().out


def test_every_message_in_troubleshooting_is_one_that_cosim_gives():
    nodes = (n for f in (ROOT / "cosim").rglob("*.py") for n in ast.walk(ast.parse(f.read_bytes())))
    said = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    cells = re.findall(
        r"^\| (`.*?) \|", PAGES[ROOT / "docs" / "reference/troubleshooting.md"], re.MULTILINE
    )
    quoted = [found[2] for cell in cells for found in re.finditer(r"(``?)(.+?)\1(?!`)", cell)]
    parts = [part.strip() for text in quoted for part in text.split("…")]
    assert len(parts) > 40
    assert [part for part in parts if part not in said] == []


def test_the_guide_s_new_measure_draws_its_kvar_and_has_its_price(tmp_path, monkeypatch):
    guide = runpy.run_path(write(tmp_path, blocks("how-to/add-a-measure.md", "python")[0], "r.py"))
    monkeypatch.setitem(KINDS, "reactor", guide["NewReactor"]())

    class WithReactors(Costs, guide["ReactorPrices"]):
        pass

    given = study(tmp_path, scenario_for(tmp_path, "", "[economics]"))
    cases = Cases(dataclasses.replace(given, costs=WithReactors()), Pool(0), Progress())
    solved = cases.storage(cosim.Plan(measures=[cosim.Measure("reactor", "b", {"kvar": 300})]))
    assert solved.days[0].grid_kvar == pytest.approx(300, rel=0.01)
    assert solved.economics.capital_cost == 300 * 40
