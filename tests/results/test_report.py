"""The pages, in a real browser."""

import csv
import tomllib

import numpy as np
import pytest

import cosim
from browser import chromium, opened
from circuits import LOAD, scenario_for
from cosim.report.feeder_views import beside, positions
from cosim.scenario.load import load_scenario
from support import SCENARIOS, command, third_party, write

SHORT = {
    "ga-weighted": {"population": 4, "generations": 2, "most_generations": 2},
    "npv": {"population": 8, "generations": 3},
    "pareto": {"population": 30, "generations": 4},
    "loss-pso": {"population": 8, "iterations": 3, "exact_buses": 2, "errors": [[0.1, 0]]},
    "season-rule": {"sizes": 3, "threshold_factors": [1], "spreads_per_kwh": [], "pv_factors": []},
    "network-lp": {"rounds": 1, "iterations": 2, "shortlist": 3},
    "least-cost": {"effort": 0.1, "measures": ["inverter", "setting", "transformer"]},
}
# The quickstart has a test of its own. On IEEE 8500 each planner takes a minute, so one is run.
ONLY_READ = ("ieee8500-least-cost", "ieee8500-ga-weighted")
SHIPPED = [f for f in sorted(SCENARIOS.glob("*.toml")) if f.stem not in ("quickstart", *ONLY_READ)]


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def assert_axes_have_units(page):
    titles = page.locator("g[class^='g-x'] text, g[class^='g-y'] text").all_text_contents()
    assert len(titles) > 8
    assert {title for title in titles if "(" not in title} <= {"Day", "Bus", "Month", "Year"}


OVERLAPS = """() => {
  const boxes = (within, what) =>
    [...within.querySelectorAll(what)].map((one) => one.getBoundingClientRect());
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const covered = [...document.querySelectorAll("figure")].filter((figure) =>
    boxes(figure, ".modebar").some((a) => boxes(figure, ".legend").some((b) => meet(a, b))));
  const cut = [...document.querySelectorAll(".scroll")].filter((table) =>
    table.scrollWidth > table.clientWidth && table.querySelectorAll("th").length < 10);
  return [...covered, ...cut].map((one) => one.innerText.slice(0, 60));
}"""


@pytest.mark.parametrize("file", SHIPPED, ids=lambda file: file.stem)
def test_every_shipped_scenario_gives_a_report_that_opens_offline(browser, file):
    data = tomllib.loads(file.read_text(encoding="utf-8"))
    short = SHORT.get(data.get("plan", {}).get("strategy"), {})
    settings = {"time.step_minutes": 60} | {f"plan.{key}": value for key, value in short.items()}
    if "forecast" in data:
        settings["forecast.foresight_dispatcher"] = "arbitrage"
    if "8500" in file.stem:
        third_party("8500-Node/Master.dss")
        settings["days"] = data["days"][:1]
    result = cosim.run(file, settings=settings, workers=0)
    with opened(browser, result.folder / "report.html") as page:
        assert_axes_have_units(page)
        assert page.evaluate(OVERLAPS) == []
        batteries = result.summary["plan"]["batteries"]
        assert all(page.get_by_role("cell", name=b["bus"], exact=True).count() for b in batteries)
        assert ("No plan" in page.inner_text(".answer")) == (not result.summary["feasible"])
    assert (result.folder / "report.html").stat().st_size < 15e6


@pytest.mark.parametrize("name", ONLY_READ)
def test_the_other_shipped_scenarios_are_accepted_by_their_planners(name):
    third_party("8500-Node/Master.dss")
    scenario = load_scenario(SCENARIOS / f"{name}.toml")
    assert scenario.planner.size(scenario.study) > 0


HOSTILE = '=1+1 </script><img src=x onerror=alert(1)><a href="//x">é</a>'


def test_names_stay_text_in_pages_and_spreadsheets(tmp_path, browser):
    toml = '[profiles]\nload = [0.5, 1]\n[[days]]\n[[days]]\n[economics]\ncurrency = "<b>"\n'
    file = write(
        tmp_path,
        scenario_for(tmp_path, LOAD, toml + '[[battery]]\nbus = "b"\nkw = 9\nkwh = 9\n' * 2),
    )
    settings = dict.fromkeys(("name", "days.0.name", "battery.0.name"), HOSTILE)
    result = cosim.run(file, tmp_path / "run", settings=settings, workers=0)
    assert (
        command(
            "compare", result.folder, file, "--out", tmp_path / "both", "--workers", 0
        ).exit_code
        == 0
    )
    for page_file in (result.folder / "report.html", tmp_path / "both" / "compare.html"):
        with opened(browser, page_file) as page:
            assert_axes_have_units(page)
            assert page.locator("img, svg a").count() == 0
            assert any(HOSTILE in text for text in page.locator("svg text").all_text_contents())
    for table in (*result.folder.glob("*.csv"), tmp_path / "both" / "compare.csv"):
        with table.open(encoding="utf-8", newline="") as stream:
            assert not any(cell.startswith("=") for row in csv.reader(stream) for cell in row)
    assert result.batteries.battery[0] == result.steps.day[0] == HOSTILE


def test_the_report_is_rebuilt_from_the_folder_alone(tmp_path, browser):
    toml = '[profiles]\nload = "builtin:residential"\n[select_days]\nmethod = "range"\n'
    file = write(
        tmp_path / "in",
        scenario_for(tmp_path / "in", LOAD, toml + "start = 2016-01-01\nend = 2016-01-20"),
    )
    report = cosim.run(file, tmp_path / "run", workers=0).folder / "report.html"
    first = report.read_bytes()
    report.unlink()
    (tmp_path / "in").rename(tmp_path / "gone")
    assert command("report", tmp_path / "run").exit_code == 0
    assert report.read_bytes() == first
    with opened(browser, report) as page:
        assert "Loss by day" in page.inner_text("body")


def test_marks_on_the_map_cover_no_bus_and_no_other_mark():
    buses_px = np.array([(22.0 * n, 0) for n in range(9)])
    marks_px = beside(buses_px, [4, 4, 4, 4, 5, 5, 8])
    gaps_px = np.linalg.norm(marks_px[:, None] - np.vstack([marks_px, buses_px]), axis=2)
    assert np.sort(gaps_px, axis=1)[:, 1].min() > 11  # The first gap is to the mark itself.
    assert np.abs(marks_px[:4] - buses_px[4]).max() < 30


def test_a_feeder_without_coordinates_is_laid_out_as_a_tree():
    parents = [None, 0, 1, 1, 3, 0]
    xy = positions(parents, [None] * 6)
    assert len(np.unique(xy, axis=0)) == 6
    assert all(xy[bus, 0] > xy[parent, 0] for bus, parent in enumerate(parents) if bus)
    partly = positions(parents, [None, (5, 5), (9, 5), (5, 8), None, (1, 1)])
    assert partly[4].tolist() == partly[3].tolist() == [4, 7]
