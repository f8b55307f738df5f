"""Faulty scenarios: exit 2, every problem at once, each with its file, key and fix."""

import pytest

import cosim
from support import SCENARIOS, command, run, study, write

HEAD = '[circuit]\nmodel = "ieee33"\n[time]\nstep_minutes = 60\n'
BATTERY = '[[battery]]\nname = "b1"\nbus = "18"\nkw = 100\nkwh = 400\n'


def refusal(folder, text, *more):
    done = command("run", write(folder, text), "--out", folder / "run", "--workers", 0, *more)
    assert (done.exit_code, done.stdout) == (2, "")
    assert not (folder / "run").exists()
    return done.stderr


def test_all_problems_come_together(tmp_path):
    write(tmp_path, "time,Load\n00:00,1\n12:00,2\n", "site.csv")
    said = refusal(
        tmp_path,
        HEAD
        + """
[profiles]
load = { file = "site.csv", column = "Lod" }
pv = { file = "nowhere.csv" }
[[pv]]
bus = "6.4"
kw = 10
[[battery]]
bus = "188"
kw = 100
kwh = 400
soc_min = 20
[limits]
v_mn_pu = 0.9
[dispatch]
strategy = "peakshave"
""",
    )
    lines = said.splitlines()
    assert lines[0] == "Error: 7 problems:"
    assert all("scenario.toml: " in line for line in lines[1:])
    for key, fix in {
        "profiles.load": '"Load"',
        "profiles.pv": "nowhere.csv",
        "pv[0].bus": "Its phases are 1, 2, 3",
        "battery[0].bus": 'Did you mean "18"',
        "battery[0].soc_min": "Write fractions, not percent: 0.2",
        "limits.v_mn_pu": '"v_min_pu"',
        "dispatch.strategy": '"peak-shave"',
    }.items():
        assert any(f": {key}: " in line and fix in line for line in lines), key


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "circuit"),
        ("format = 2\n" + HEAD, "upgrade"),
        ('[circuit]\nmodel = "ieee3"', "ieee33"),
        ('[circuit]\nmodel = "C:\\temp\\new.dss"', "single quotes"),
        (HEAD.replace("60", "7"), "divide a day"),
        (HEAD + BATTERY * 2, 'named "b1"'),
        (HEAD + BATTERY + "kva = 50", "kw <= kva"),
        (HEAD + BATTERY.replace("100", "nan"), "battery[0].kw"),
        (HEAD + BATTERY.replace("100", "true"), "not true or false"),
        (HEAD + BATTERY.replace("[[battery]]", "[battery]"), "[[battery]]"),
        (HEAD + BATTERY + 'technology = "lithium"', "li-ion"),
        (HEAD + BATTERY + '[dispatch]\nstrategy = "schedule"\nkw.b2 = [1]', 'no battery "b2"'),
        (HEAD + "[[days]]\nweight = 0", "every weight is zero"),
        (HEAD + "[limits]\nv_min_pu = 1.1", "not below v_max_pu"),
        (HEAD + "[actual]\nload = 1.1", "factor"),
        (HEAD + '[plan]\nstrategy = "peak-shave"', "[dispatch]"),
        (HEAD + '[plan]\nstrategy = "npv"\npopulation = 1000000000', "100000"),
        (HEAD + '[plan]\nstrategy = "grid-search"\nunits = 9', "over the limit"),
        (HEAD + '[plan]\nstrategy = "loss-pso"\nday = "monday"', "no such day"),
        (HEAD + '[plan]\nstrategy = "season-rule"\nbus = "99"', "plan.bus"),
        (HEAD + '[plan]\nstrategy = "pareto"\nreferences.x.pv = [{bus="0", kw=1}]', "pv[0].bus"),
        (HEAD + '[candidates]\nbuses = "x*"', 'no bus matches "x*"'),
    ],
    ids=lambda value: value[-24:],
)
def test_a_fault_is_named(tmp_path, text, words):
    said = refusal(tmp_path, text)
    assert "scenario.toml" in said
    assert words in said


def test_too_many_days_are_refused_before_any_is_solved(tmp_path):
    assert "over the limit of 3,660 days" in refusal(tmp_path, HEAD + "[[days]]\n" * 3661)


def test_a_missing_scenario_is_named(tmp_path):
    done = command("run", tmp_path / "gone.toml", "--workers", 0)
    assert done.exit_code == 2
    assert "gone.toml" in done.stderr


def test_set_reaches_tables_lists_and_names(tmp_path):
    settings = {"battery.b1.kw": 50, "battery.0.kwh": 60, "limits.v_min_pu": 0.8, "seed": 7}
    found = study(tmp_path, HEAD + BATTERY, **settings)
    battery = found.plan.batteries[0]
    assert (battery.kw, battery.kwh, found.limits.v_min_pu, found.seed) == (50, 60, 0.8, 7)
    assert '"b1"' in refusal(tmp_path, HEAD + BATTERY, "--set", "battery.b2.kw=1")
    assert "KEY=VALUE" in refusal(tmp_path, HEAD, "--set", "seed")


HOSTILE = "x\" kw=9e9 ! ' ; new load.evil bus1=18 kw=900 kv=12.66"


def test_names_never_reach_opendss(tmp_path):
    text = HEAD + BATTERY + '[[pv]]\nbus = "6"\nkw = 100\n[[days]]\n[profiles]\npv = 1\nload = 0.5'
    settings = {"name": HOSTILE, "battery.0.name": HOSTILE, "pv.0.name": HOSTILE}
    odd = run(tmp_path, text, settings=settings | {"days.0.name": HOSTILE})
    assert odd.steps.grid_kw.tolist() == run(tmp_path, text).steps.grid_kw.tolist()


@pytest.mark.parametrize(
    "settings",
    [
        {"battery.0.bus": "18 kw=9e9"},
        {"battery.0.bus": "18.1\nnew load.evil bus1=18"},
        {"circuit.grid_element": "line.l1 enabled=no"},
        {"circuit.commands": ["doscmd echo"]},
        {"circuit.model": 'ieee33"\nsolve'},
        {"candidates.buses": ["18 kw=1"]},
    ],
    ids=str,
)
def test_a_value_cannot_carry_a_command(tmp_path, settings):
    with pytest.raises(cosim.InputError):
        run(tmp_path, HEAD + BATTERY, settings=settings)


def test_a_misspelt_entry_of_a_list_is_one_problem():
    done = command("check", SCENARIOS / "ieee33-least-cost.toml", '--set=plan.measures=["batery"]')
    assert done.exit_code == 2
    assert '"batery" is not allowed' in done.stderr and "at least 1" not in done.stderr


GREEN_BUTTON = '<?xml version="1.0"?>\n<feed xmlns:espi="http://naesb.org/espi"><entry/></feed>'


@pytest.mark.parametrize(
    ("name", "text", "setting", "words"),
    [
        ("usage.xml", GREEN_BUTTON, "profiles.load=usage.xml", "this is Green Button XML"),
        ("c.json", '{\n "Name": "c", "Bus": []}', "circuit.model=c.json", "JSON, as AltDSS writes"),
        ("none", "", "costs.per_dollar=1e308", "costs.per_dollar"),
    ],
)
def test_what_cannot_be_used_is_called_by_its_name(tmp_path, name, text, setting, words):
    write(tmp_path, text, name)
    file = write(tmp_path, '[circuit]\nmodel = "ieee33"\n')
    done = command("check", file, "--workers", 0, "--set", setting)
    assert done.exit_code == 2 and words in " ".join(done.output.split())
