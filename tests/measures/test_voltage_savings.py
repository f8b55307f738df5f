"""Whether it counts that loads draw less at a lower voltage."""

import pytest

from circuits import grid_and_loss_kw, plain, scenario_for
from small_feeder import IDEAL, measure, scenario
from support import run, weighted

MONEY = '[profiles]\nprice = 0.1\n[economics]\nmetering = "feeder"\n'
PER_KW = 8760 * 0.1


def solved(folder, text, setting):
    settings = {} if setting is None else {"economics.voltage_savings": setting}
    result = run(folder, text, settings=settings)
    return result, result.summary["economics"]


@pytest.mark.parametrize(("setting", "counts"), [(None, False), (True, True), (False, False)])
def test_a_lower_tap_earns_only_if_the_scenario_says_so(tmp_path, setting, counts):
    lower = measure("setting", "transformer.t1", tap=0.95)
    text = scenario(tmp_path, MONEY + lower, IDEAL + "edit load.street model=2\n")
    result, money = solved(tmp_path, text, setting)
    drawn_kw = 200 * 0.95**2
    assert weighted(result)["import_kwh"] == pytest.approx(24 * drawn_kw, rel=1e-5)
    saved = (200 - drawn_kw) * PER_KW if counts else 0
    assert sum(money["benefits_per_year"].values()) == pytest.approx(saved, abs=1)
    bills = money["bill_per_year"]
    assert bills["renewables"] - bills["storage"] == pytest.approx(saved, abs=1)


@pytest.mark.parametrize(("setting", "counts"), [(None, True), (True, True), (False, False)])
def test_a_battery_alone_earns_it_unless_the_scenario_says_not(tmp_path, setting, counts):
    load = "new load.town bus1=b kv=12.47 kw=1000 kvar=300 model=2\n"
    absorbing = "new generator.g bus1=b kv=12.47 kw=0 kvar=-400"
    before, after = (grid_and_loss_kw(plain(load + more)) for more in ("", absorbing))
    less_import_kw, less_loss_kw = before - after
    assert less_import_kw > 1 and less_loss_kw < -1

    battery = '[[battery]]\nbus = "b"\nkw = 500\nkwh = 1000\n'
    dispatch = '[dispatch]\nstrategy = "schedule"\nkw.b1 = [0]\nkvar.b1 = [-400]\n'
    _, money = solved(tmp_path, scenario_for(tmp_path, load, MONEY + battery + dispatch), setting)
    saved = (less_import_kw if counts else less_loss_kw) * PER_KW
    assert sum(money["benefits_per_year"].values()) == pytest.approx(saved, rel=1e-3)
