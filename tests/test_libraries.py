"""Living beside other users of the same libraries, and on other systems."""

from pathlib import Path

import highspy
import pytest

import cosim
from cosim.results.folder import new_folder


def own_lp(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    highs.run()
    return highs.getModelStatus()


def test_cosim_and_its_user_take_turns_at_highs_with_any_thread_count():
    for threads in (2, 3):
        assert own_lp(threads) == highspy.HighsModelStatus.kOptimal
        program = cosim.LinearProgram()
        program.add_columns(1, cost=-2.0, upper=4.0)
        assert program.solve().cost == -8.0


@pytest.mark.parametrize("failures", [1, 2])
def test_a_solve_that_highs_gives_up_on_is_tried_afresh(monkeypatch, failures):
    run, runs = highspy.Highs.run, []

    def stumble(highs):
        runs.append(highs.getOptionValue("solver")[1])
        return run(highs) if len(runs) > failures else None

    monkeypatch.setattr(highspy.Highs, "run", stumble)
    program = cosim.LinearProgram()
    both = program.add_columns(2, cost=[-2.0, -1.0], upper=4.0)
    program.add_rows([(both[:1], 1.0), (both[1:], 1.0)], upper=5.0)
    assert program.solve().values == pytest.approx([4.0, 1.0])
    assert runs == ["choose", "choose", "ipm"][: failures + 1]
    program.add_rows([(both[:1], 1.0)], lower=6.0)
    with pytest.raises(cosim.RunError, match="Infeasible"):
        program.solve()


@pytest.fixture
def refuse(monkeypatch):
    """Have each rename refused so many times, as Windows does while a scanner reads the files."""
    replace, tries = Path.replace, {}
    monkeypatch.setattr("time.sleep", lambda seconds: None)

    def arm(times):
        def locked(source, target):
            tries[source] = tries.get(source, 0) + 1
            if tries[source] <= times(source):
                raise PermissionError(13, "Access is denied", str(source))
            return replace(source, target)

        monkeypatch.setattr(Path, "replace", locked)
        return tries

    return arm


def write_twice(out):
    for text in ("old", "new"):
        with new_folder(out, "marker", print) as folder:
            (folder / "marker").write_text(text, encoding="utf-8")


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(tmp_path, refuse):
    tries = refuse(lambda source: 3)
    write_twice(tmp_path / "run")
    assert list(tries.values()) == [4, 4, 4]
    assert (tmp_path / "run" / "marker").read_bytes() == b"new"
    assert (tmp_path / "run.previous-1" / "marker").read_bytes() == b"old"


def test_a_folder_that_stays_locked_loses_neither_result(tmp_path, refuse):
    refuse(lambda source: 1000 * (source.name == "run"))
    with pytest.raises(cosim.RunError, match="is in use"):
        write_twice(tmp_path / "run")
    assert sorted(file.read_bytes() for file in tmp_path.glob("*/marker")) == [b"new", b"old"]


def test_a_search_that_runs_out_of_time_gives_its_best_solution(monkeypatch):
    status, runs, run = highspy.HighsModelStatus.kTimeLimit, [], highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: runs.append(run(highs)))
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: status)
    for integer in (True, False):
        program = cosim.LinearProgram(time_limit=1)
        program.add_columns(1, cost=-2.0, upper=4.5, integer=integer)
        if integer:
            assert program.solve().cost == -8.0
        else:  # Part of the way through an LP, the values needn't keep the constraints.
            with pytest.raises(cosim.RunError, match="Time limit"):
                program.solve()
    assert len(runs) == 2


def test_a_misspelt_option_of_highs_is_refused():
    with pytest.raises(ValueError, match="no option time_limt"):
        cosim.LinearProgram(time_limt=1)
