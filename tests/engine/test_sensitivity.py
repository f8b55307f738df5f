"""Slopes from the Jacobian, held to finite differences in OpenDSS."""

import numpy as np
import pytest

import cosim
from cosim.model.runs import Row
from cosim.search.cases import Cases
from cosim.search.pool import Pool
from cosim.search.progress import Progress
from cosim.simulation.linearise import linearise_day
from cosim.simulation.loop import Detail
from support import study

TEXT = """
[circuit]
model = "lv-unbalanced"
[time]
step_minutes = 60
[profiles]
load = 0.9
[limits]
line_loading = 1
transformer_loading = 1
"""


@pytest.mark.parametrize("kind", ["kw", "kvar"])
@pytest.mark.parametrize("site", ["p16.1", "p8"])
def test_slopes_and_curvature_match_finite_differences(tmp_path, site, kind):
    found = study(tmp_path, TEXT)
    baseline = Cases(found, Pool(0), Progress()).baseline
    linear = linearise_day(
        found, baseline.limits, found.days[0], cosim.Plan(), None, ["p40.2", site]
    )

    def solved(power):
        battery = found.battery("b", site, 5, 5000, soc_initial=0.6)
        plan = cosim.Plan((battery,), dispatch=cosim.Dispatch("schedule", {kind: {"b": [power]}}))
        return baseline.solve(0, plan, Detail.LIMITS).table[:, 5]

    slopes = (solved(0.05) - solved(-0.05)) / 0.1
    assert len(linear.quantities) == 9
    for name, rows in linear.quantities.items():
        tightest = np.searchsorted(rows.step, 5)
        found_slope = getattr(rows, f"per_{kind}")[tightest, 1]
        assert found_slope == pytest.approx(slopes[Row[name.upper()]], rel=0.01, abs=2e-5), name
    bend = (solved(2) + solved(-2) - 2 * solved(0))[Row.LOSS_KW] / 8
    # The curvature is taken at nominal voltage, and the far end stands 4 % below it.
    assert linear.loss_curvature[1, 1] == pytest.approx(bend, rel=0.25)
