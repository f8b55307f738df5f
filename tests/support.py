"""What many tests share."""

import os
import textwrap
from pathlib import Path

import pytest
from click.testing import CliRunner

import cosim
from cosim.cli import main
from cosim.scenario.load import load_scenario

ROOT = Path(__file__).resolve().parents[1]
SCENARIOS, FAULTS = ROOT / "scenarios", ROOT / "tests" / "faults"
LOAD = [0.42, 0.36, 0.36, 0.55, 0.6, 0.5, 0.5, 0.5, 0.7, 1.0, 0.9, 0.55]
SUN = [0, 0, 0.02, 0.2, 0.6, 0.95, 0.95, 0.6, 0.2, 0.02, 0, 0]


def absent(reason):
    """Skip for want of something optional, except in CI, where everything must be there."""
    if os.environ.get("COSIM_TEST_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def third_party(relative):
    """A file of the IEEE test feeders, from a folder in COSIM_MODEL_PATH."""
    for folder in filter(None, os.environ.get("COSIM_MODEL_PATH", "").split(os.pathsep)):
        if (file := ROOT / folder / relative).exists():
            return file.resolve()
    return absent(f"{relative} is not under COSIM_MODEL_PATH")


def outside_data(relative):
    """A public file that stays outside the project, from the folder that COSIM_TEST_DATA names."""
    file = ROOT / os.environ.get("COSIM_TEST_DATA", "../shared") / relative
    return file.resolve() if file.exists() else absent(f"{relative} is not under COSIM_TEST_DATA")


def write(folder, text, name="scenario.toml"):
    file = folder / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(textwrap.dedent(text), encoding="utf-8")
    return file


def run(folder, text, **options):
    """Run a scenario's text in this process."""
    return cosim.run(write(folder, text), **{"workers": 0} | options)


def fault(name, engine="auto", workers=0, **settings):
    """Run one of the small scenarios under tests/faults."""
    return cosim.run(
        FAULTS / name / "scenario.toml", settings=settings, workers=workers, engine=engine
    )


def study(folder, text, **settings):
    return load_scenario(write(folder, text), settings).study


def command(*arguments):
    """Run the command line in this process. An exception that escapes it fails the test."""
    return CliRunner().invoke(main, [str(part) for part in arguments], catch_exceptions=False)


def weighted(result, case="storage"):
    return result.summary["cases"][case]["weighted"]
