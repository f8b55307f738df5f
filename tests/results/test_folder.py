"""A run folder is never lost, and never half written."""

import errno
import json

import pytest

import cosim
from cosim.results import writer
from support import command, write

SCENARIO = '[circuit]\nmodel = "ieee33"\n[time]\nstep_minutes = 60'


def run_into(folder, *more):
    return command("run", write(folder, SCENARIO), "--out", folder / "run", "--workers", 0, *more)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_second_run_keeps_the_first(tmp_path):
    run_into(tmp_path, "--set", "name=first")
    write(tmp_path, "my notes", "run/notes.txt")
    assert "run.previous-1" in run_into(tmp_path, "--set", "name=second").stderr
    names = [cosim.Result(tmp_path / name).summary["name"] for name in ("run.previous-1", "run")]
    assert names == ["first", "second"]
    assert (tmp_path / "run.previous-1" / "notes.txt").exists()


def test_a_folder_of_other_files_is_refused(tmp_path):
    thesis = write(tmp_path, "years of work", "run/thesis.tex")
    assert run_into(tmp_path).exit_code == 2
    assert list(thesis.parent.iterdir()) == [thesis]


def test_a_full_disk_leaves_the_earlier_results(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    run_into(tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(writer, "write_json", full)
    done = run_into(tmp_path)
    assert done.exit_code == 1
    assert "Free some disk space" in done.stderr
    assert contents(tmp_path) == before


def test_a_step_without_a_solution_is_no_result(tmp_path):
    run_into(tmp_path)
    before = contents(tmp_path)
    huge = 'battery=[{bus="18", kw=90000, kwh=1e7}]'
    done = run_into(
        tmp_path, "--set", huge, "--set", 'dispatch={strategy="schedule", kw.b1=[0, -9e4]}'
    )
    assert done.exit_code == 1
    assert "step 12 (12:00)" in done.stderr
    assert contents(tmp_path) == before


def test_the_resolved_scenario_runs_again_from_anywhere(tmp_path):
    write(tmp_path, "0.2\n0.9\n", "in/load.csv")
    file = write(tmp_path / "in", SCENARIO + '\n[profiles]\nload = "load.csv"')
    first = cosim.run(file, tmp_path / "run", workers=0)
    assert cosim.run(first.folder / "scenario.toml", workers=0).steps.equals(first.steps)


def test_a_later_format_or_a_damaged_file_is_named(tmp_path):
    run_into(tmp_path)
    (tmp_path / "run" / "steps.csv").write_bytes(b"")
    assert "steps.csv" in command("report", tmp_path / "run").stderr
    summary = tmp_path / "run" / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_bytes()) | {"format": 2}), "utf-8")
    with pytest.raises(cosim.InputError, match="Upgrade cosim"):
        cosim.Result(tmp_path / "run")
