"""`least-cost` on circuits so plain that the right plan can be worked out by hand."""

import math
import re
from types import SimpleNamespace

import pytest

import cosim
from cosim.search.evaluator import PlanEvaluator
from cosim_strategies.least_cost.batteries import Batteries, _for_every_day
from cosim_strategies.least_cost.designs import Change, Trial, price_of
from cosim_strategies.least_cost.moves import KINDS, Kind, equipment
from cosim_strategies.least_cost.search import DesignSearch, Found
from cosim_strategies.least_cost.timing import Timetable
from cosim_strategies.least_cost.tuning import Tuning
from support import command, run, weighted, write

# A 100 kVA transformer with next to no impedance, so that its loading is its load.
SUBSTATION = """
new circuit.c bus1=mv basekv=10 pu={pu} r1=0 x1=1e-6 r0=0 x0=1e-6
new transformer.t buses=[mv lv] kvs=[10 0.4] kvas=[100 100] xhl=0.001 %loadloss=0.0001
new load.town bus1=lv kv=0.4 kw=100 pf=1 vminpu=0.5 vmaxpu=1.5
{more}
set voltagebases=[10 0.4]
calcvoltagebases
"""
HIGH_HEAD = """
new circuit.mv basekv=12.47 pu=1.06 mvasc3=200 mvasc1=180 bus1=src
new linecode.a nphases=3 r1=0.35 x1=0.4 r0=0.7 x0=1.2 units=km normamps=300
new linecode.b nphases=1 r1=1.1 x1=0.6 r0=1.1 x0=0.6 units=km normamps=120
new line.l1 bus1=src bus2=b1 linecode=a length=3 units=km
new line.l2 bus1=b1 bus2=b2 linecode=a length=3 units=km
new transformer.reg phases=3 windings=2 buses=[b2 b2r] kvs=[12.47 12.47] kvas=[5000 5000]
~ xhl=0.01 %loadloss=0.001
new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60
new line.l3 bus1=b2r bus2=b3 linecode=a length=4 units=km
new line.l4 bus1=b3 bus2=b4 linecode=a length=4 units=km
new line.t1 phases=1 bus1=b4.2 bus2=t1.2 linecode=b length=2 units=km
new line.t2 phases=1 bus1=t1.2 bus2=t2.2 linecode=b length=2 units=km
new load.a bus1=b1 kv=12.47 kw=600 pf=0.95 vminpu=0.8
new load.b bus1=b3 kv=12.47 kw=700 pf=0.92 vminpu=0.8
new load.c bus1=b4 kv=12.47 kw=600 pf=0.92 vminpu=0.8
new load.d bus1=t1.2 phases=1 kv=7.2 kw=150 pf=0.95 vminpu=0.8
new load.e bus1=t2.2 phases=1 kv=7.2 kw=200 pf=0.95 vminpu=0.8
set voltagebases=[12.47]
calcv
"""
YEARS, RATE, PRICE = 10, 0.05, 0.1
ANNUITY = (1 - (1 + RATE) ** -YEARS) / RATE
PER_KW, PER_KWH = 100, 200
# Nothing wears within the horizon or is left after it, and the battery loses nothing.
COMMON = f"""
[circuit]
model = "m.dss"
[time]
step_minutes = 60
[economics]
years = {YEARS}
discount_rate = {RATE}
metering = "feeder"
[technologies.li-ion]
charge_efficiency = 1
discharge_efficiency = 1
soc_min = 0
cost_per_kw = {PER_KW}
cost_per_kwh = {PER_KWH}
upkeep_per_kw_year = 0
calendar_years = {YEARS}
converter_years = {YEARS}
cycle_life = [[1, 1e6]]
[costs]
transformer_years = {YEARS}
transformers = [{{ kva = 250, cost = 30000 }}]
[plan]
strategy = "least-cost"
"""


def hours(usual, special, count=2):
    return [usual] * 11 + [special] * count + [usual] * (13 - count)


def profiles(load, pv=0):
    return f"[profiles]\nprice = [{PRICE}]\nload = {load}\npv = {pv or [0]}\n"


def planned(folder, toml, measures, more="", pu=1.0, engine="auto", **settings):
    write(folder, SUBSTATION.format(more=more, pu=pu), "m.dss")
    return run(
        folder, COMMON + toml, settings={"plan.measures": measures} | settings, engine=engine
    )


def chosen(result):
    plan = result.summary["plan"]
    return [m["kind"] for m in plan["measures"]] + ["battery"] * len(plan["batteries"])


def alternatives(result):
    return {row["name"]: row for row in result.summary["alternatives"]}


def npv(result):
    return result.summary["economics"]["npv"]


@pytest.mark.parametrize(("share", "winner"), [(0.98, "transformer"), (1.02, "battery")])
def test_the_winner_flips_where_the_transformer_costs_as_much_as_the_battery(
    tmp_path, share, winner
):
    battery = 20 * PER_KW + 40 * PER_KWH  # 20 kW too much, for two hours.
    price = share * battery
    settings = {
        "costs.transformers": [{"kva": 250, "cost": price}],
        "limits.transformer_loading": 1,
    }
    result = planned(tmp_path, profiles(hours(0.5, 1.2)), ["battery", "transformer"], **settings)
    assert chosen(result) == [winner]
    assert npv(result) == pytest.approx(-min(price, battery), rel=5e-3)
    found = alternatives(result)
    assert [row["feasible"] for row in found.values()] == [False, True, True, True]
    assert found["batteries"]["npv"] == pytest.approx(-battery, rel=5e-3)
    assert found["no-batteries"]["npv"] == pytest.approx(-price, rel=5e-3)
    assert found["mixed"]["npv"] == max(
        found[name]["npv"] for name in ("batteries", "no-batteries")
    )


def peak_kw(year):
    return 90 * 1.03**year


def owning(price, year):
    """Bought in a year, less the straight-line share of its life that is left at the horizon."""
    return price * ((1 + RATE) ** -year - year / YEARS * (1 + RATE) ** -YEARS)


GROWING = profiles(hours(0.4, 0.9)) + "[growth]\nload_per_year = 0.03\n"
DUE = math.ceil(math.log(100 / 90) / math.log(1.03))


def test_a_transformer_is_bought_in_the_year_that_outgrows_the_old_one(tmp_path):
    result = planned(tmp_path, GROWING, ["transformer"])
    (measure,) = result.summary["plan"]["measures"]
    assert (measure["year"], result.summary["feasible"]) == (DUE, True)
    assert npv(result) == pytest.approx(-owning(30000, DUE), rel=1e-3)


def test_a_battery_defers_the_transformer_for_as_long_as_that_pays(tmp_path):
    price = 10000

    def cost(year):
        """With the transformer in this year, and till then a battery for the two hours' excess."""
        battery = (peak_kw(year - 1) - 100) * (PER_KW + 2 * PER_KWH)
        return owning(battery, DUE) + (owning(price, year) if year <= YEARS else 0)

    year = min(range(DUE + 1, YEARS + 2), key=cost)
    assert cost(year) < owning(price, DUE) and year < YEARS
    settings = {"costs.transformers": [{"kva": 250, "cost": price}]}
    result = planned(tmp_path, GROWING, ["battery", "transformer"], **settings)
    (measure,), (battery,) = (result.summary["plan"][key] for key in ("measures", "batteries"))
    assert (battery["year"], measure["year"], result.summary["feasible"]) == (DUE, year, True)
    deferral = npv(result) - alternatives(result)["no-batteries"]["npv"]
    assert deferral == pytest.approx(owning(price, DUE) - cost(year), rel=0.02)


def test_a_purchase_waits_although_a_later_one_would_need_it_from_the_start():
    transformer, bank = (
        Change.of(cosim.Measure(kind, "x", {}), price)
        for kind, price in (("transformer", 9.0), ("capacitor", 1.0))
    )

    def trial(design, year):
        """Without the transformer, the bank lifts the voltage too far in any year."""
        broken = transformer not in design and (year >= 8 or bank in design)
        broken |= bank not in design and year >= 14
        return Trial(design, price_of(design), None, float(broken))

    catalogue = SimpleNamespace(kinds=(), tree=None, top_cap=1.0)
    tuning = Tuning(*[1] * 8)._replace(lead=0)
    table = Timetable(SimpleNamespace(trial=trial), catalogue, tuning, (bank, transformer), 20)
    assert table.year_of == {transformer: 8, bank: 14}


def surplus(weight, usual_pv=0.5):
    """150 kW of PV against 30 kW of load overloads the transformer by 20 kW, on some days."""
    days = (("bright", weight, 1), ("usual", 1 - weight, usual_pv))
    return (
        profiles([0.3])
        + '[[pv]]\nname = "farm"\nbus = "lv"\nkw = 150\n'
        + "".join(
            f'[[days]]\nname = "{name}"\nweight = {share}\nprofiles.pv = {hours(0, top)}\n'
            for name, share, top in days
        )
    )


STORE_OR_SPILL = ["battery", "curtailment"]
LOST_PER_WEIGHT = 40 * 365 * PRICE * ANNUITY
STORING = 20 * PER_KW + 40 * PER_KWH


@pytest.mark.parametrize(("weight", "winner"), [(0.02, "curtailment"), (0.98, "battery")])
def test_a_rare_surplus_is_curtailed_and_a_daily_one_stored(tmp_path, weight, winner):
    result = planned(tmp_path, surplus(weight), STORE_OR_SPILL)
    assert chosen(result) == [winner]
    assert npv(result) == pytest.approx(-min(weight * LOST_PER_WEIGHT, STORING), rel=0.01)


def test_the_daily_part_of_a_surplus_is_stored_and_the_rare_part_curtailed(tmp_path):
    result = planned(tmp_path, surplus(0.02, usual_pv=140 / 150), STORE_OR_SPILL)
    assert chosen(result) == ["curtailment", "battery"]
    assert npv(result) == pytest.approx(-(STORING + 0.02 * LOST_PER_WEIGHT) / 2, rel=0.02)


def test_no_more_is_curtailed_than_the_yearly_share_allows(tmp_path):
    available_kwh = 2 * 150 * (0.02 + 0.98 * 0.5)
    share = 0.02 * 40 / available_kwh / 2  # Half of what would be cheapest.
    result = planned(tmp_path, surplus(0.02), STORE_OR_SPILL, **{"plan.most_curtailed": share})
    assert result.summary["feasible"]
    assert weighted(result)["curtailed_kwh"] <= 1.01 * share * available_kwh
    assert npv(result) == pytest.approx(-(STORING + 0.02 * LOST_PER_WEIGHT) / 2, rel=0.02)


def test_what_nothing_can_mend_is_named_and_the_rest_is_planned(tmp_path):
    result = planned(tmp_path, profiles([0.5]), ["setting", "transformer"], pu=1.06)
    assert not result.summary["feasible"]
    assert [row["where"] for row in result.summary["unmendable"]] == ["mv"]
    (measure,) = result.summary["plan"]["measures"]
    assert (measure["kind"], measure["where"]) == ("setting", "transformer.t")
    assert {found["where"][:2] for found in result.summary["violations"]} == {"mv"}


def test_a_line_without_a_unit_is_not_priced_until_the_unit_is_given(tmp_path):
    more = """
    new line.spur bus1=lv bus2=end r1=0.002 x1=0.0001 r0=0.002 x0=0.0001 length=100 normamps=200
    new load.end bus1=end kv=0.4 kw=60 pf=1 vminpu=0.5
    """
    result = planned(tmp_path, profiles([1]), ["line"], more)
    assert chosen(result) == []
    assert any("line.spur" in note and "length_unit" in note for note in result.summary["notes"])
    result = planned(tmp_path, profiles([1]), ["line"], more, **{"costs.length_unit": "m"})
    assert (chosen(result), result.summary["feasible"]) == (["line"], True)
    again = cosim.run(result.folder / "plan.toml", workers=0)
    assert npv(again) == pytest.approx(npv(result))


def test_a_battery_is_sized_for_the_first_year_where_growth_eases_the_limit(tmp_path):
    toml = surplus(1) + "[growth]\nload_per_year = 0.06\nevery_years = 10\n"
    result = planned(tmp_path, toml, ["battery"])
    assert result.summary["feasible"]
    assert npv(result) == pytest.approx(-STORING, rel=0.01)


def test_a_battery_bridges_the_years_before_a_stated_transformer(tmp_path):
    stated = '[[measure]]\nkind = "transformer"\nwhere = "transformer.t"\nkva = 250\nyear = 8\n'
    result = planned(tmp_path, GROWING + stated, ["battery"])
    (battery,) = result.summary["plan"]["batteries"]
    assert (battery["year"], result.summary["feasible"]) == (DUE, True)
    assert battery["kw"] == pytest.approx(peak_kw(7) - 100, rel=0.01)


def test_batteries_cover_a_surplus_in_the_first_year_and_a_peak_in_the_last(tmp_path):
    # 20 kW too much for two hours in year 0, and 30 kW too much for one hour in the last.
    growth = 1.05**YEARS
    load = [0.3] * 19 + [1.3 / growth] + [0.3] * 4
    toml = profiles(load, hours(0, 1)) + '[[pv]]\nbus = "lv"\nkw = 150\n'
    toml += "[growth]\nload_per_year = 0.05\nevery_years = 10\n"
    result = planned(tmp_path, toml, ["battery"])
    (battery,) = result.summary["plan"]["batteries"]
    assert result.summary["feasible"]
    assert (battery["kw"], battery["kwh"]) == pytest.approx((30, 40), rel=0.01)


@pytest.mark.parametrize(
    ("name", "sites", "load", "wanted"),
    [
        ("capacitor", equipment.at_buses, "pf=0.8", {"kvar": 50}),
        ("line", equipment.at_lines, "kw=60 bus1=far", {"amps": 100}),
        ("transformer", equipment.at_transformers, "kw=150", {"kva": 250}),
    ],
)
def test_a_kind_with_no_moves_of_its_own_gets_the_cheapest_size_that_holds(
    tmp_path, monkeypatch, name, sites, load, wanted
):
    monkeypatch.setitem(KINDS, name, Kind.sized(name, sites))
    more = f"new line.a bus1=lv bus2=far length=1 units=m normamps=50\nedit load.town {load}"
    settings = {
        "limits": {"transformer_loading": 1, "line_loading": 1},
        "costs.capacitors": [{"kvar": kvar, "cost": 100 * kvar} for kvar in (10, 50, 75)],
        "costs.lv_lines": [
            {"amps": amps, "r_ohm_per_km": 0.01, "cost_per_m": cost}
            for amps, cost in ((60, 900), (100, 1000), (300, 3000))
        ],
    }
    # The transformer needs 143 kVA, the line 82 A, and the bank 40 kvar.
    result = planned(tmp_path, profiles([0.95]), [name], more, **settings)
    (measure,) = result.summary["plan"]["measures"]
    assert result.summary["feasible"] and measure["kind"] == name
    assert wanted.items() <= measure["values"].items()


def test_such_a_kind_is_also_tried_for_a_limit_at_the_head(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "line", Kind.sized("line", equipment.at_lines))
    more = "new line.a bus1=lv bus2=far r1=0.05 x1=0 length=1 units=km normamps=400"
    size = {"amps": 500, "r_ohm_per_km": 0.01, "cost_per_m": 900}
    settings = {"limits.import_kw": 101, "costs.lv_lines": [size]}
    # 100 kW at 400 V lose about 3.3 kW in 0.05 ohm, and 0.6 kW in 0.01 ohm.
    more += "\nedit load.town bus1=far"
    result = planned(tmp_path, profiles([1]), ["line"], more, **settings)
    (measure,) = result.summary["plan"]["measures"]
    assert result.summary["feasible"] and measure["values"]["amps"] == 500


def test_the_table_of_kinds_tried_gives_purchase_prices(tmp_path):
    # It outlives the horizon, so what it takes off the NPV is less than its price.
    settings = {"limits.transformer_loading": 1, "costs.transformer_years": 4 * YEARS}
    settings["costs.transformers"] = [{"kva": 250, "cost": 7000}]
    result = planned(tmp_path, profiles([1.5]), ["transformer"], **settings)
    assert result.table("tried").capital_cost.tolist() == [7000]


@pytest.mark.parametrize(
    ("cost", "violation", "may_hold", "searched"),
    [(900, 0, True, True), (900, 1, True, True), (900, 1, False, False), (1300, 0, True, False)],
)
def test_settings_get_their_own_search_if_they_may_hold_for_as_little(
    cost, violation, may_hold, searched
):
    cap = Change.of(cosim.Measure("curtailment", "*", {"cap": 0.9}), 100)
    bank = Change.of(cosim.Measure("capacitor", "lv", {"kvar": 50}), 1000)
    judge = SimpleNamespace(nothing=None, violation=lambda verdict: 0)
    judge.tried = {(cap,): Trial((cap,), cost, None, violation, may_hold)}
    catalogue = SimpleNamespace(kinds=["curtailment", "capacitor"])
    search = DesignSearch(judge, catalogue, Tuning(*[1] * 8))
    assert search.settings_may_win(Found((bank,), SimpleNamespace(npv=-1000))) == searched


def test_designs_are_compared_on_what_can_be_mended(tmp_path):
    settings = {"limits.transformer_loading": 1}
    more = "edit transformer.t wdg=2 tap=0.95"
    measures = ["battery", "transformer"]
    result = planned(tmp_path, profiles(hours(0.5, 1.2)), measures, more, 1.06, **settings)
    found, choice = alternatives(result), result.summary["choice"]
    assert not any(row["feasible"] for row in found.values())
    assert [row["holds_elsewhere"] for row in found.values()] == [False, True, True, True]
    assert "wins: it holds every limit, except at the places left" in choice["reason"]
    # At its rated current, the winding passes 100 kW times its voltage.
    assert npv(result) == pytest.approx(-STORING * (120 - 100 * 1.06 * 0.95) / 20, rel=0.01)


def test_nothing_is_bought_for_a_trace_of_a_limit_that_stays_out_of_reach(tmp_path):
    # A larger transformer saves a few watts of loss, where 20 kW would have to go.
    more = "edit transformer.t %loadloss=0.01"
    settings = {"limits.import_kw": 70}
    measures = ["battery", "transformer"]
    result = planned(tmp_path, profiles(hours(0.5, 0.9)), measures, more, **settings)
    assert alternatives(result)["no-batteries"]["capital_cost"] == 0
    assert chosen(result) == ["battery"]


def test_a_search_that_runs_out_of_effort_says_so_and_shows_its_nearest(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim_strategies.least_cost.tuning._MOST_WORK", 200)
    toml = profiles(hours(0.5, 0.9)) + "[limits]\nv_min_pu = 0.95\n"
    result = planned(tmp_path, toml, ["setting", "battery"], pu=0.85)
    assert not result.summary["feasible"] and chosen(result) == ["setting"]
    assert any("raise plan.effort" in note for note in result.summary["notes"])
    assert alternatives(result)["batteries"]["left_out"] == "not judged"
    assert alternatives(result)["batteries"]["design"] is None


def test_an_upgrade_that_only_an_overload_as_given_calls_for_is_named(tmp_path):
    # An impedance draws 5 % more on the tap that lifts the source's 0.94 pu by 2.5 %.
    toml = profiles(hours(0.5, 1.3)) + "[limits]\nv_min_pu = 0.95\n"
    more = "edit load.town model=2"
    result = planned(tmp_path, toml, ["setting", "transformer"], more, pu=0.94)
    assert sorted(chosen(result)) == ["setting", "transformer"]
    (note,) = (note for note in result.summary["notes"] if "as given" in note)
    assert "transformer.t " in note and "up to 5 %" in note and "transformer_loading" in note


@pytest.mark.parametrize(("vreg", "misses"), [(125, [127 / 120 - 1.05]), (123, [])])
def test_a_plan_that_holds_only_where_the_taps_happen_to_rest_says_so(tmp_path, vreg, misses):
    # The taps rise to the foot of the band and stay. Its top is (vreg + 2) / 120 pu.
    more = f"""
    new transformer.r buses=[lv out] kvs=[0.4 0.4] kvas=[500 500] xhl=0.001 %loadloss=0.0001
    new regcontrol.r transformer=r winding=2 vreg={vreg} band=4 ptratio={400 / 3**0.5 / 120}
    new load.out bus1=out kv=0.4 kw=1 pf=1
    """
    toml = profiles(hours(0.5, 1.3)) + "[limits]\ntransformer_loading = 1\n"
    summary = planned(tmp_path, toml, ["transformer"], more).summary
    assert summary["feasible"]
    said = re.findall(r"Bus out holds v_max_pu only .* about (.*) pu beyond", str(summary["notes"]))
    assert list(map(float, said)) == pytest.approx(misses, abs=0.001)  # It has three decimals.


@pytest.mark.parametrize(("vreg", "settings"), [(120, 0), (124, 1)])
def test_limits_that_no_band_fits_are_said_to_count_on_the_taps(tmp_path, vreg, settings):
    circuit = f"""
    new circuit.c basekv=12.47 bus1=grid mvasc3=1e5 mvasc1=1e5
    new transformer.r buses=[grid out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
    new regcontrol.r transformer=r winding=2 vreg={vreg} band=2 ptratio={12470 / 3**0.5 / 120}
    new line.a bus1=out bus2=mid r1=4 x1=0.01 r0=4 x0=0.01 c1=0 c0=0
    new line.b bus1=mid bus2=end r1=0.8 x1=0.01 r0=0.8 x0=0.01 c1=0 c0=0
    new load.out bus1=out kv=12.47 kw=100 pf=1
    set voltagebases=[12.47]
    calcvoltagebases
    """
    write(tmp_path, circuit, "master.dss")
    toml = """
    circuit.model = "master.dss"
    profiles = { load = [0.5, 1], pv = [0, 1], price = 0.1 }
    pv = [{ bus = "end", kw = 1000 }]
    limits = { v_min_pu = 0.994, v_max_pu = 1.035 }
    plan = { strategy = "least-cost", measures = ["setting"] }
    """
    summary = run(tmp_path, toml).summary
    measures = summary["plan"]["measures"]
    assert summary["feasible"]
    assert len(measures) == settings
    now = {"vreg": vreg, "band": 2} | (measures[0]["values"] if measures else {})
    top_pu, rise = (now["vreg"] + now["band"] / 2) / 120, 4.8 / 12.47**2
    miss_pu = (top_pu + (top_pu**2 + 4 * rise) ** 0.5) / 2 - 1.035
    (said,) = re.findall(r"Bus end holds v_max_pu .* about (.*) pu beyond", str(summary["notes"]))
    assert float(said) == pytest.approx(miss_pu, abs=0.001)


def test_no_year_is_solved_for_less_than_a_home_battery(tmp_path, monkeypatch):
    # The year's peak is 0.5 kW over the rating, but a rough plan may be far too large.
    def sized(*given, rough=False, exact=Batteries.sized, **more):
        found = exact(*given, rough=rough, **more)
        return found._replace(plan=_for_every_day(found.plan, 20)) if rough else found

    monkeypatch.setattr(Batteries, "sized", sized)
    more = "edit load.town kw=100.5"
    toml = f'[profiles]\nprice = [{PRICE}]\nload = "builtin:residential"\n'
    toml += '[select_days]\nmethod = "weather"\n[limits]\ntransformer_loading = 1.0\n'
    settings = {"time.hold_all_year": True, "time.step_minutes": 15, "profiles.pv": "builtin:pv"}
    result = planned(tmp_path, toml, ["battery", "transformer"], more, **settings)
    assert chosen(result) == ["transformer"]
    assert any("less than one home battery" in note for note in result.summary["notes"])


@pytest.mark.parametrize(("replays", "may_switch"), [(2, True), (1, False)])
def test_a_bank_among_line_regulators_is_switched_only_if_replays_can_check_it(
    tmp_path, monkeypatch, replays, may_switch
):
    asked, probe = [], PlanEvaluator.probe

    def spy(self, plans, *more):
        asked.extend(m for plan in plans for m in plan.measures if m.kind == "capacitor")
        return probe(self, plans, *more)

    tuned = Tuning.of
    monkeypatch.setattr(Tuning, "of", lambda *given: tuned(*given)._replace(replays=replays))
    monkeypatch.setattr(PlanEvaluator, "probe", spy)
    write(tmp_path, HIGH_HEAD.replace("pu=1.06", "pu=1.03"), "m.dss")
    toml = COMMON + profiles(hours(0.3, 1.2)) + "[limits]\nv_min_pu = 0.95\nv_max_pu = 1.05\n"
    run(tmp_path, toml, settings={"plan.measures": ["capacitor"]})
    assert asked and any("on_pu" in bank.values for bank in asked) == may_switch


def test_a_sag_is_mended_although_the_grid_holds_the_head_too_high(tmp_path):
    write(tmp_path, HIGH_HEAD, "m.dss")
    assert (
        command("init", tmp_path / "m.dss", "--plan", "--out", tmp_path / "s.toml").exit_code == 0
    )
    settings = {"time.step_minutes": 60, "plan.measures": ["setting", "capacitor", "regulator"]}
    summary = cosim.run(tmp_path / "s.toml", settings=settings, workers=0).summary
    assert summary["unmendable"][0]["where"] == "src"
    assert {violation["limit"] for violation in summary["violations"]} == {"v_max_pu"}


# The load draws no kvar, so the control wants the bank open, and below 1.05 pu it is overruled.
OVERRULED = """
new transformer.r buses=[lv held] kvs=[0.4 0.4] kvas=[500 500] xhl=0.01 %loadloss=0.001
new regcontrol.r transformer=r winding=2 vreg=128 band=2 ptratio=1.9245
new line.l bus1=held bus2=end r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0
new capacitor.c bus1=end kv=0.4 kvar=20
new capcontrol.c capacitor=c element=line.l type=kvar ptratio=1.9245 ctratio=1
~ onsetting=25 offsetting=-10 voltoverride=yes vmin=126 vmax=135
"""


@pytest.mark.parametrize("may_set", [True, False])
def test_a_model_that_hunts_at_the_foot_of_its_band_is_steadied_or_named(tmp_path, may_set):
    # The source keeps the regulator above 126 V, but its band reaches down to 125.5.
    circuit = OVERRULED.replace("vreg=128", "vreg=126.5")
    toml = profiles(hours(0.5, 1.2)) + "[limits]\nv_max_pu = 1.07\ntransformer_loading = 1\n"
    kinds = ["transformer", "setting"] if may_set else ["transformer"]
    result = planned(tmp_path, toml, kinds, circuit, pu=1.056, engine="batch")
    assert result.summary["feasible"] == ("transformer" in chosen(result)) == may_set
    assert ("don't come to rest" in " ".join(result.summary["notes"])) != may_set


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_a_capacitor_that_would_hunt_at_a_lower_voltage_gets_its_override_moved(tmp_path, engine):
    toml = profiles(hours(0.5, 0.9)) + "[limits]\nv_min_pu = 0.95\nv_max_pu = 1.04\n"
    result = planned(tmp_path, toml, ["setting"], OVERRULED, pu=1.03, engine=engine)
    settings = {m["where"]: m["values"] for m in result.summary["plan"]["measures"]}
    assert result.summary["feasible"]
    assert settings["regcontrol.r"]["vreg"] + 1 <= 1.04 * 120  # The top of its band.
    assert settings["capcontrol.c"] == {"v_min": pytest.approx(0.95 * 120)}


@pytest.mark.parametrize(("turn", "level"), [(-1e-5, 0.8709), (0, 0.871), (1e-5, 0.871)])
def test_the_least_turn_down_lowers_a_cap(turn, level):
    cap = Change.of(cosim.Measure("curtailment", "*", {"cap": 0.871}), 0.0)
    assert cap.at(cap.level + turn).level == level
