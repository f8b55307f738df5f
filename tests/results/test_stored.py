"""Files that earlier releases wrote must keep opening."""

import json
import runpy
import shutil

import pytest

import cosim
from cosim.scenario.schema import FORMAT
from cosim.search import scoring
from support import ROOT, command, weighted

FOLDERS = sorted(path for path in (ROOT / "tests" / "stored").iterdir() if path.is_dir())


@pytest.fixture(params=FOLDERS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_a_run_folder_opens_whole(stored):
    result = cosim.Result(stored / "run")
    sizes = [len(table) for table in (result.steps, result.batteries, result.voltages)]
    assert sizes == [3 * 24, 24, 3 * 24 * 99]
    for arguments in (["report"], ["export"], ["compare", stored / "run" / "plan.toml"]):
        more = ["--out", stored / "both", "--workers", 0] if "compare" in arguments else []
        assert command(*arguments, stored / "run", *more).exit_code == 0


def test_a_checkpoint_resumes_without_solving_its_candidates_again(stored, monkeypatch):
    before = weighted(cosim.Result(stored / "run"))
    monkeypatch.setattr(scoring, "score_plans", lambda *_: pytest.fail("it was solved again"))
    options = {"workers": 0, "engine": "opendss", "resume": True}
    after = weighted(cosim.run(stored / "scenario.toml", stored / "run", **options))
    assert {name: after[name] for name in before} == pytest.approx(before, rel=1e-4, abs=1e-6)


def test_a_stored_plan_gives_its_own_figures_again(stored):
    before = cosim.Result(stored / "run").summary["economics"]
    after = cosim.run(stored / "run" / "plan.toml", workers=0).summary["economics"]
    for key in ("npv", "capital_cost", "payback_years"):
        assert after[key] == pytest.approx(before[key], rel=1e-6)


def test_no_default_or_built_in_name_changes_within_a_format():
    """A change that fails this needs a new format number, so that older files keep their sense."""
    frozen = json.loads((ROOT / "tests" / "stored" / f"meaning-{FORMAT}.json").read_bytes())
    today = runpy.run_path(str(ROOT / "tools" / "describe_meaning.py"))["describe"]()
    assert len(frozen) > 200
    assert {key: today.get(key) for key in frozen} == frozen


def test_a_run_folder_that_lacks_a_limit_opens_and_compares_alike(stored):
    file = shutil.copytree(stored / "run", stored / "older") / "summary.json"
    summary = json.loads(file.read_bytes())
    assert summary["limits"].pop("import_kw") is None
    file.write_text(json.dumps(summary), encoding="utf-8")
    assert command("report", file.parent).exit_code == 0
    assert "could not be drawn" not in (file.parent / "report.html").read_text(encoding="utf-8")
    done = command("compare", stored / "run", file.parent, "--out", stored / "both")
    assert done.exit_code == 0 and "differ" not in done.output
