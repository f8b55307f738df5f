"""What a search takes from work already done must be what solving it again would give."""

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, scenario_for
from cosim.model.runs import Row
from cosim.replay.cases import Cases
from cosim.replay.solvers import OpenDss
from cosim.simulation.loop import solve_day
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import study


def test_watched_voltages_are_taken_from_the_idle_days(tmp_path, monkeypatch):
    text = "[profiles]\nload = [0.1, 1.4, 2.5, 0.2]\n"
    found, watched = study(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR, text)), np.r_[0, 4]
    cases = Cases(found, Pool(0), Progress(), lambda *_: None)
    monkeypatch.delattr(OpenDss, "solve")
    (kept,) = cases.watching(watched)
    solved = solve_day(found, found.days[0], cosim.Plan(), watched=watched)
    rows = [Row.WATCHED_MEAN_PU, Row.WATCHED_SQUARE_PU2]
    assert np.abs(solved.table[rows]).max() > 1e-3
    assert kept.table[rows] == pytest.approx(solved.table[rows], abs=1e-7)
