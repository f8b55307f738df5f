"""Set up a virtual environment, then run the quickstart or the tests.

Usage: python tools/start.py quickstart|test|lowest [more arguments]
`lowest` runs the tests with each library at the lowest version that pyproject.toml allows.
The environment is .venv (.venv-lowest for `lowest`), or the folder that COSIM_VENV names.
"""

import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYTEST = ["pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
JOBS = {
    "quickstart": (".", ["cosim", "run", "scenarios/quickstart.toml"]),
    "test": (".[test]", PYTEST),
    # Old libraries call what the newest of their own dependencies have deprecated.
    "lowest": (".[test]", [*PYTEST, "-W", "ignore::DeprecationWarning"]),
}


def lowest_versions() -> list[str]:
    """Each library that a user may install with cosim, pinned to its lower bound."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = list(project["dependencies"])
    for extra, libraries in project["optional-dependencies"].items():
        wanted += [] if extra in ("test", "lint", "docs", "benchmark") else libraries
    bounds = (re.match(r"(.+?)>=([\d.]+)", library) for library in wanted)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def main(job: str = "", *more: str) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("cosim needs Python 3.11 or later.")
    if job not in JOBS:
        sys.exit(__doc__)
    folder = ROOT / os.environ.get("COSIM_VENV", ".venv-lowest" if job == "lowest" else ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    package, command = JOBS[job]
    print(f"Installing cosim into {folder}", flush=True)
    install = ["pip", "install", "--quiet", "--disable-pip-version-check", "--editable", package]
    install += lowest_versions() if job == "lowest" else []
    for step in (install, [*command, *more]):
        if code := subprocess.call([python, "-m", *step], cwd=ROOT):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
