"""A small feeder with files of measurements, and the remedies that messages give for them."""

import re
import tomllib

import numpy as np
import pandas as pd

import cosim
from cosim.scenario.load import load_scenario
from support import write

STIFF = """
clear
new circuit.t basekv=12.47 bus1=s mvasc3=200000 mvasc1=200000
new line.l bus1=s bus2=a r1=0.0001 x1=0.0001 r0=0.0001 x0=0.0001 c1=0 c0=0 length=1
new load.a bus1=a kv=12.47 kw=1000 kvar=300
new load.b bus1=a kv=12.47 kw=500 kvar=100
new load.c bus1=a kv=12.47 kw=1500 kvar=600
set voltagebases=[12.47]
calcv
"""
LOSSY = """
clear
new circuit.t basekv=12.47 bus1=s mvasc3=200 mvasc1=200
new transformer.r buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.r transformer=r winding=2 vreg=122 band=2 ptratio=60 ctprim=300 r=6 x=6
new line.l bus1=r bus2=a r1=2.5 x1=3 length=1
new line.m bus1=a bus2=b r1=1 x1=1 length=1
new load.a bus1=a kv=12.47 kw=1000 kvar=300 model=2
new load.b bus1=b kv=12.47 kw=500 kvar=100
new load.c bus1=b kv=12.47 kw=1500 kvar=600
new capacitor.k bus1=b kv=12.47 kvar=450
new capcontrol.k capacitor=k element=line.l type=current ctratio=1 on=100 off=60
new pvsystem.p bus1=b kv=12.47 pmpp=900 kva=800
set voltagebases=[12.47]
calcv
"""
SUN = np.sin(np.pi * (np.arange(24) - 6).clip(0, 12) / 12).round(3)


def hours(days=3, start="2023-06-19", per_hour=1):
    step = f"{60 // per_hour}min"
    return pd.date_range(start, periods=24 * days * per_hour, freq=step, name="time")


def demand(times, mean=2000.0, seed=1):
    """Like a feeder's: an evening peak, and no two readings alike."""
    noise = np.random.default_rng(seed).normal(0, 0.02, len(times))
    return (mean * (1 + 0.3 * np.sin((times.hour.to_numpy() - 12) * np.pi / 12) + noise)).round(3)


def scenario(folder, tables, model=STIFF, **files):
    """Every day of the files, in hours. Each of `files` is a DataFrame, saved as CSV."""
    for name, table in files.items():
        table.to_csv(folder / f"{name}.csv", index=table.index.name is not None)
    circuit = {"model": str(write(folder, model, "feeder.dss"))}
    data = {"time": {"step_minutes": 60}} | ({} if "days" in tables else {"select_days": YEAR})
    return data | tables | {"circuit": circuit | tables.get("circuit", {})}


YEAR = {"method": "year"}


def loaded(data):
    return load_scenario(data).study


def solved(data, workers=0, **options):
    return cosim.run(data, workers=workers, **options)


def base(result, column="grid_kw"):
    return result.steps[result.steps.case == "base"][column].to_numpy()


def advised(message, *keys):
    """The values that a message gives for these keys, read as a scenario file would read them."""
    value = r'"[^"]*"|\[.*\]|\{.*\}|-?[\d.]*\d(?:e[-+]?\d+)?|true'
    written = (re.search(rf"\b{key} = (?:{value})", message) for key in keys)
    return tomllib.loads("\n".join(found[0] for found in written))
