import datetime as dt
import subprocess
import sys

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.scenario.bundled import bundled_profile, bundled_profiles

DAYS = {"price", "wholesale", "fee", "co2"}


@pytest.mark.parametrize("name", sorted(set(bundled_profiles()) - DAYS))
def test_year_is_whole_and_peaks_at_one(name):
    series = bundled_profile(name)
    assert series.values.shape == (366, 96)
    assert series.values.min() >= 0 and series.values.max() == 1
    assert np.array_equal(series.day(dt.date(2031, 3, 1), 96), series.values[31 + 29])
    assert not series.values.flags.writeable


def test_one_day_curves_are_as_described():
    assert all("illustrative" in bundled_profiles()[name] for name in DAYS)
    for name, ends in {"price": (0.06, 0.25), "fee": (0, 1), "co2": (0.4, 0.8)}.items():
        values = bundled_profile(name).values
        assert (values.shape, values.min(), values.max()) == ((1, 24), *ends)
    assert bundled_profile("wholesale").values.mean() == pytest.approx(1)


def test_pv_follows_the_wall_clock():
    pv, hours = bundled_profile("pv").values, np.arange(96) / 4
    winter, summer = (np.average(hours, weights=days.sum(0)) for days in (pv[:60], pv[150:240]))
    assert summer - winter == pytest.approx(1, abs=0.5)


def test_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match='Did you mean "heat-pump"'):
        bundled_profile("heatpump")


def test_pandas_stays_unloaded():
    code = (
        "import sys; from cosim.scenario.bundled import bundled_profile; "
        "bundled_profile('pv'); sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
