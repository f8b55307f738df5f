"""Small circuits for tests, and plain OpenDSS to hold results to."""

import textwrap
from functools import cache

import numpy as np
import opendssdirect

from support import run, write

SOURCE = """\
new circuit.t basekv=12.47 pu=1.0 bus1=src mvasc3=2000 mvasc1=2000
new linecode.c nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km normamps=200
new line.l1 bus1=src bus2=a linecode=c length=3 units=km
new line.l2 bus1=a bus2=b linecode=c length=3 units=km
"""
LOAD = "new load.town bus1=b kv=12.47 kw=1000 kvar=300 vminpu=0.7 vmaxpu=1.3\n"
BASES = "set voltagebases=[115 12.47 4.16 0.48 0.208]\ncalcvoltagebases\n"
REGULATOR = """\
edit line.l2 bus1=ar
new transformer.reg phases=3 buses=[a ar] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=1 ptratio=60 ctprim=100 r=1 x=2
"""


def scenario_for(folder, dss, toml="", bases=BASES, step_minutes=60, circuit=""):
    write(folder, SOURCE + textwrap.dedent(dss) + "\n" + bases, "master.dss")
    head = f'[circuit]\nmodel = "master.dss"\n{circuit}\n[time]\nstep_minutes = {step_minutes}\n'
    return head + textwrap.dedent(toml)


def run_on(folder, dss, toml="", **parts):
    return run(folder, scenario_for(folder, dss, toml, **parts))


def case_steps(result, case="storage"):
    return result.steps[result.steps.case == case].reset_index(drop=True)


@cache
def _engine():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def plain(dss):
    """A snapshot of SOURCE and these commands, solved without cosim."""
    engine = _engine()
    commands = (
        f"clear\n{SOURCE}{textwrap.dedent(dss)}\n{BASES}set tolerance=1e-9 maxiter=200\nsolve"
    )
    for line in commands.splitlines():
        engine.Text.Command(line)
    assert engine.Solution.Converged()
    return engine


def grid_and_loss_kw(engine):
    return np.array([-engine.Circuit.TotalPower()[0], engine.Circuit.Losses()[0] / 1000])
