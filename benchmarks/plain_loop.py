"""The loop that an engineer would write around OpenDSS, with none of cosim's engine."""

import time
from pathlib import Path

import numpy as np
from opendssdirect import dss

import cosim


def connection(study: cosim.Study, spec: str) -> str:
    legs = study.feeder.legs(spec)
    kv = abs(legs[0].phasor_v) / 1000
    if len(legs) == 3:
        return f"bus1={legs[0].bus} phases=3 kv={kv * 3**0.5}"
    return f"bus1={legs[0].bus}.{legs[0].node}.{legs[0].other} phases=1 kv={kv}"


def compiled(master: Path, study: cosim.Study, day: cosim.Day, batteries=()):
    """An engine at the day's midnight, with the scenario's PV and these batteries."""
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    command = engine.Text.Command
    command(f'redirect "{master}"')
    for name in ("load", "pv"):
        values = " ".join(map(str, day.profiles[name]))
        size = f"npts={study.steps} minterval={study.step_minutes}"
        command(f"new loadshape.{name}_day {size} mult=[{values}]")
    command("batchedit load..* daily=load_day")
    for n, unit in enumerate(study.pv):
        size = f"kva={unit.kw} pmpp={unit.kw} %cutin=0 %cutout=0"
        command(f"new pvsystem.pv{n} {connection(study, unit.bus)} {size} daily=pv_day")
    for battery in batteries:
        size = f"kwrated={battery.kw} kva={battery.kw} kwhrated={battery.kwh} %stored=50"
        command(f"new storage.{battery.name} {connection(study, battery.bus)} {size}")
    # IEEE 8500 doesn't converge within the default counts.
    command("set maxiterations=100 maxcontroliter=100")
    command(f"set mode=daily stepsize={study.step_minutes}m number=1")
    return engine


def day_seconds(master: Path, study: cosim.Study, day: cosim.Day, batteries, kw) -> float:
    """One day with Storage elements edited by text at each step. Compiling is not timed."""
    engine = compiled(master, study, day, batteries)
    command = engine.Text.Command
    started, readings = time.perf_counter(), []
    for setpoints in np.transpose(kw):
        for battery, value in zip(batteries, setpoints, strict=True):
            command(f"edit storage.{battery.name} kw={value}")
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        circuit = engine.Circuit
        readings.append((circuit.Losses(), circuit.TotalPower(), circuit.AllBusMagPu()))
    return time.perf_counter() - started
