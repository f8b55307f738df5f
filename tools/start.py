"""Set up a virtual environment, then run the quickstart or the tests.

Usage: python tools/start.py quickstart|test [more arguments]
The environment is .venv, or the folder that COSIM_VENV names.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
JOBS = {
    "quickstart": (".", ["cosim", "run", "scenarios/quickstart.toml"]),
    "test": (".[test]", ["pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]),
}


def main(job: str = "", *more: str) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("cosim needs Python 3.11 or later.")
    if job not in JOBS:
        sys.exit(__doc__)
    folder = ROOT / os.environ.get("COSIM_VENV", ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    package, command = JOBS[job]
    print(f"Installing cosim into {folder}", flush=True)
    install = ["pip", "install", "--quiet", "--disable-pip-version-check", "--editable", package]
    for step in (install, [*command, *more]):
        if code := subprocess.call([python, "-m", *step], cwd=ROOT):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
