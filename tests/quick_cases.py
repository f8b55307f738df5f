"""Cases solved in this process with no run folder, for tests that try many circuits."""

import numpy as np

from circuits import scenario_for
from cosim.model.runs import Row
from cosim.replay.cases import Cases
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import study

FLOWS = [Row.GRID_KW, Row.GRID_KVAR, Row.LOSS_KW]
"""The rows that `plain_steps` gives."""


def cases_of(folder, dss, toml="", settings=None, **parts):
    built = study(folder, scenario_for(folder, dss, toml, **parts), **settings or {})
    return Cases(built, Pool(0), Progress())


def series(days, rows=FLOWS):
    """Rows of these days' tables, with the steps end to end."""
    return np.concatenate([day.table[rows].T for day in days])
