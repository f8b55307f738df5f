"""Make dss_models/profiles/simbench-2016.npz from the SimBench data set.

pip install simbench==1.6.3
python tools/make_profiles.py
"""

from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd

SOURCE = "simbench/networks/1-complete_data-mixed-all-2-sw"
TARGET = Path(__file__).resolve().parents[1] / "dss_models" / "profiles" / "simbench-2016.npz"
STEPS_PER_WEEK = 7 * 96
HOMES = ["H0-A", "H0-B", "H0-C", "H0-G", "H0-L"]
HOME_CHARGERS = ["A_3.7", "B_3.7", "C_3.7", "A_11.0", "B_11.0", "A_22.0"]


def read(name: str) -> pd.DataFrame:
    """A table with 96 rows for each day, by the wall clock.

    The stamps are German local time: the hour skipped in March is interpolated, and the hour
    repeated in October is averaged.
    """
    table = pd.read_csv(distribution("simbench").locate_file(f"{SOURCE}/{name}.csv"), sep=";")
    stamps = pd.to_datetime(table.pop("time"), format="%d.%m.%Y %H:%M")
    year = pd.date_range("2016-01-01", "2016-12-31 23:45", freq="15min")
    return table.groupby(stamps).mean().reindex(year).interpolate().clip(lower=0)


def crowd(series: pd.Series, weeks: int, minutes: int) -> np.ndarray:
    """Many customers from a few: the mean of copies shifted by up to ±weeks and ±minutes.

    Whole weeks keep the weekday. Past either end of the year, copies come from 52 weeks away.
    """
    values = series.to_numpy()
    steps = np.arange(len(values))
    copies = []
    for week in range(-weeks, weeks + 1):
        for shift in range(-minutes // 15, minutes // 15 + 1):
            at = steps + week * STEPS_PER_WEEK + shift
            at = at + 52 * STEPS_PER_WEEK * ((at < 0).astype(int) - (at >= len(values)))
            copies.append(values[at])
    return np.mean(copies, axis=0)


def main() -> None:
    loads, plants = read("LoadProfile"), read("RESProfile")
    homes = loads[[f"{name}_pload" for name in HOMES]]
    heat_pumps = loads.filter(regex="^(Air|Soil)_.*_pload$")
    cars_kw = sum(loads[f"HLS_{name}_pload"] * float(name[2:]) for name in HOME_CHARGERS)
    profiles = {
        "residential": crowd((homes / homes.mean()).mean(axis=1), weeks=2, minutes=30),
        **{f"home-{number}": homes[column] for number, column in enumerate(homes, start=1)},
        # All the source's heat pumps share their blocking hours, and restart together after them.
        "heat-pump": crowd(heat_pumps.mean(axis=1), weeks=0, minutes=120),
        "ev": crowd(cars_kw, weeks=8, minutes=45),
        "pv": plants["PV3"],
        "wind": plants["WP4"],
    }
    scaled = {
        name: np.rint(np.asarray(values / values.max()) * 65535).astype("<u2").reshape(366, 96)
        for name, values in profiles.items()
    }
    np.savez_compressed(TARGET, **scaled)


if __name__ == "__main__":
    main()
