"""The installed product, away from the checkout. Dependencies come from this environment."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from support import ROOT, absent, write

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    for name in ("cosim", "strategies", "dss_models", "scenarios"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def install(folder, *packages):
    subprocess.run([*PIP, "install", *OFFLINE, "--target", folder / "site", *packages], check=True)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(folder / "site")}
        called = [sys.executable, *arguments]
        return subprocess.check_output(called, cwd=folder, env=environment, text=True)

    where = "import cosim.files as r, cosim_strategies as s; print(r.bundled('scenarios'), s)"
    assert python("-c", where).count(f"site{os.sep}") == 2
    return lambda *arguments: python("-m", "cosim", *arguments)


def example(cosim):
    cosim("init", "--example", "ieee33-grid-search")
    # The engine is named only to spare the test a second compilation of the batch solver.
    return json.loads(cosim("run", "ieee33-grid-search.toml", "--json", "--engine", "opendss"))


def test_a_wheel_runs_an_example_and_the_example_plugin(tmp_path, source):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
    wheel = next(tmp_path.glob("*.whl"))
    with zipfile.ZipFile(wheel) as archive:
        tops = {name.split("/")[0] for name in archive.namelist() if ".dist-info" not in name}
    assert tops == {"cosim", "cosim_strategies"}
    cosim = install(tmp_path, wheel, source / "strategies" / "example_plugin")
    assert example(cosim)["feasible"]
    assert "night-charge" in cosim("strategies")
    text = '[circuit]\nmodel = "lv-160"\n[[battery]]\nbus = "lv"\nkw = 10\nkwh = 90\n'
    write(tmp_path, text + '[dispatch]\nstrategy = "night-charge"')
    summary = json.loads(cosim("run", "scenario.toml", "--json", "--workers", "1"))
    assert summary["cases"]["storage"]["weighted"]["charged_kwh"] == pytest.approx(40)


def test_a_git_address_installs(tmp_path, source):
    if not shutil.which("git"):
        absent("git is not on PATH")
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Test"]):
        subprocess.run(["git", *step], cwd=source, check=True)
    assert example(install(tmp_path, f"git+{source.as_uri()}"))["feasible"]
