from cosim_example import NightCharge, WeakestBus

import cosim


def test_night_charge_ends_the_day_where_it_began():
    result = cosim.check_strategy(NightCharge, {"hours": 3})
    figures = result.summary["cases"]["storage"]["weighted"]
    assert figures["discharged_kwh"] > 0
    assert figures["shortfall_kwh"] == 0


def test_weakest_bus_builds_at_the_far_end():
    result = cosim.check_strategy(WeakestBus)
    assert [battery["bus"] for battery in result.summary["plan"]["batteries"]] == ["18"]
