"""Seeded random circuits against plain OpenDSS. COSIM_TEST_CIRCUITS=2000 makes it a long run."""

import os

import pytest

from cosim.errors import SolveError
from cosim.model.runs import Row
from cosim.replay.cases import Cases
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from plain_days import plain_steps
from quick_cases import FLOWS, series
from random_circuits import SUN, Drawn
from support import study, write

SCENARIO = """
[circuit]
model = "m.dss"
[time]
step_minutes = 60
carry_soc = true
[[pv]]
bus = "{drawn.pv_bus}"
kw = {drawn.pv_kw}
profile = {sun}
"""
# Here the solver's rounding decides whether an empty store gains a billionth of its charge, and
# so whether its controller ever declares it exhausted.
DECIDED_BY_ROUNDING = {278}


def solved_by_cosim(folder, drawn):
    write(folder, drawn.model, "m.dss")
    text = SCENARIO.format(drawn=drawn, sun=SUN.tolist())
    text += "".join(f"[[days]]\ndate = 2015-01-0{day + 1}\n" for day in range(drawn.days))
    return Cases(study(folder, text), Pool(0), Progress()).baseline.without


@pytest.mark.parametrize("seed", range(int(os.environ.get("COSIM_TEST_CIRCUITS", 25))))
def test_a_drawn_circuit_gives_what_opendss_gives(tmp_path, seed):
    if seed in DECIDED_BY_ROUNDING:
        pytest.skip("rounding decides this circuit's result in OpenDSS itself")
    drawn = Drawn(seed)
    expected = plain_steps(
        drawn.reference,
        24 * drawn.days,
        drawn.mode,
        from_hour_0=drawn.reads_the_clock,
        points=drawn.points,
    )
    if expected is None:
        with pytest.raises(SolveError):
            solved_by_cosim(tmp_path, drawn)
        return
    found = series(solved_by_cosim(tmp_path, drawn), [*FLOWS, Row.V_MIN_PU, Row.V_MAX_PU])
    assert found[:, :3] == pytest.approx(expected[:, :3], abs=0.1), drawn.model
    assert found[:, 3:] == pytest.approx(expected[:, 3:], abs=2e-5), drawn.model
