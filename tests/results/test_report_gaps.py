"""Reports of runs that lack something, and reports of which a part fails."""

import numpy as np
import pytest

import cosim
from circuits import LOAD, scenario_for
from cosim.report import answer, day_views, feeder_views, money_views, run_page
from cosim.report.figure import Figure
from cosim.results import sentences
from support import ROOT, command, write


def test_a_branch_without_coordinates_is_drawn(tmp_path):
    file = ROOT / "tests/faults/search/report-crash-loses-run/scenario.toml"
    assert command("run", file, "--out", tmp_path / "run", "--workers", 0).exit_code == 0
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "voltage of the days studied" in page and "could not be drawn" not in page


@pytest.mark.parametrize("nowhere", [None, (np.nan, 1), (np.inf, 1)])
def test_every_bus_gets_a_place(nowhere):
    # Buses 3 and 4 hang on a source that is drawn nowhere, and bus 6 on a second source.
    parents = [None, 0, 1, 0, 3, None, 5]
    xy = feeder_views.positions(parents, [None, (2, 1), (1, 3), nowhere, None, None, None])
    assert xy.tolist() == [[1, 0], [1, 0], [0, 2], [1, 0], [1, 0], [0, 0], [0, 0]]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gaps")
    toml = '[profiles]\nprice = 0.1\n[economics]\n[[battery]]\nbus = "b"\nkw = 50\nkwh = 100\n'
    return cosim.run(write(folder, scenario_for(folder, LOAD, toml)), folder / "run", workers=0)


def page_of(result):
    assert command("report", result.folder).exit_code == 0
    return (result.folder / "report.html").read_text(encoding="utf-8")


def fail(*_):
    raise ValueError("no <b>luck</b>")


@pytest.mark.parametrize(("owner", "name"), [
    (feeder_views, "maps"), (feeder_views, "against_distance"), (day_views, "days_table"),
    (day_views.DayViews, "power"), (answer, "tiles"), (sentences, "headline"),
    (sentences, "sources"),
    (answer, "units_table"), (money_views, "benefits"), (money_views, "bill_views"),
    (run_page, "year_views"), (run_page, "input_views"), (money_views, "what_if"),
])  # fmt: skip
def test_a_view_that_raises_leaves_a_note_and_the_rest(finished, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, fail)
    with pytest.warns(UserWarning, match="could not be drawn"):
        page = page_of(finished)
    assert page.count("could not be drawn (ValueError: no &lt;b&gt;luck&lt;/b&gt;)") == 1
    for rest in ("Lowest and highest voltage", "Cash flow", "Network loss", "To repeat this run"):
        assert rest in page


def test_a_chart_that_is_no_json_is_the_only_one_missing(finished, monkeypatch):
    count = page_of(finished).count("<figure")
    spoilt = Figure("Spoilt", {"data": [np.nan], "layout": {"height": 1}})
    monkeypatch.setattr(feeder_views, "against_distance", lambda *_: spoilt)
    with pytest.warns(UserWarning, match="could not be drawn"):
        page = page_of(finished)
    assert (page.count("<figure"), page.count("A chart could not be drawn")) == (count - 1, 1)
