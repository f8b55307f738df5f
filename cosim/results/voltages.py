"""voltages.parquet, written a day at a time so that a year never sits in memory.

A run that keeps only each node's range of voltage gets voltage_ranges.csv in its place.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from cosim.model.runs import DayRun
from cosim.model.study import Day, Study
from cosim.results.csv_file import write_csv
from cosim.simulation.solution import Solution

VOLTAGES, RANGES = "voltages.parquet", "voltage_ranges"
_DIGITS = 6
_NAMES = pa.dictionary(pa.int32(), pa.string())
_SCHEMA = pa.schema(
    {"case": _NAMES, "day": _NAMES, "step": pa.int16(), "node": _NAMES, "v_pu": pa.float32()}
)
_MOST_VOLTAGES_IN_MEMORY = 2_500_000
"""10 MB for each open simulation."""


class VoltageFile:
    def __init__(self, file: Path, study: Study) -> None:
        self._count = study.steps
        self._label(study.feeder.points.names)
        # Python opens the file: its errors carry an errno, and any path works.
        self._stream = file.open("wb")
        self._writer = pq.ParquetWriter(
            self._stream,
            _SCHEMA,
            compression="zstd",
            use_dictionary=["case", "day", "step", "node"],
            use_byte_stream_split=["v_pu"],
            write_statistics=["case", "day"],
        )

    def _label(self, names: Sequence[str]) -> None:
        self._names = names
        self._zeros = pa.array(np.zeros(len(names) * self._count, dtype=np.int32))
        self._steps = pa.array(np.repeat(np.arange(self._count, dtype=np.int16), len(names)))
        order = np.tile(np.arange(len(names), dtype=np.int32), self._count)
        self._nodes = pa.DictionaryArray.from_arrays(order, names)

    def add(self, case: str, day: Day, run: DayRun, names: Sequence[str] = ()) -> None:
        """`names` are the run's voltage points, if a plan has changed them."""
        assert run.voltages_pu is not None
        if names and names != self._names:
            self._label(names)
        labels = [pa.DictionaryArray.from_arrays(self._zeros, [text]) for text in (case, day.name)]
        columns = [*labels, self._steps, self._nodes, pa.array(run.voltages_pu.ravel())]
        self._writer.write_table(pa.Table.from_arrays(columns, schema=_SCHEMA))

    def close(self) -> None:
        with self._stream:
            self._writer.close()


@contextmanager
def voltage_sink(folder: Path, study: Study) -> Iterator[Callable[..., None] | None]:
    """What takes each day's voltages; None if the scenario doesn't keep them."""
    if study.scenario.get("time", {}).get("keep_voltages") == "range":
        yield None
        return
    with closing(VoltageFile(folder / VOLTAGES, study)) as file:
        yield file.add


def write_ranges(cases: Mapping[str, Solution], folder: Path) -> None:
    frames = []
    for name, case in cases.items():
        lowest, highest = case.voltage_range_pu.round(_DIGITS)
        nodes, mean = case.study.feeder.points.names, case.voltage_mean_pu.round(_DIGITS)
        columns = {"node": nodes, "v_min_pu": lowest, "v_max_pu": highest, "v_mean_pu": mean}
        frames.append(pd.DataFrame({"case": name, **columns}))
    write_csv(pd.concat(frames), folder / f"{RANGES}.csv")


class VoltageStore:
    """Each day's voltages wait here. Those of a year on a large feeder have to wait on disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._kept: dict[tuple[str, str], NDArray[np.float32]] = {}

    def add(self, case: str, day: Day, run: DayRun, points: Sequence[str] = ()) -> None:
        assert run.voltages_pu is not None
        self._kept.pop((case, day.name), None)
        if (len(self._kept) + 1) * run.voltages_pu.size <= _MOST_VOLTAGES_IN_MEMORY:
            self._kept[case, day.name] = run.voltages_pu
        else:
            np.save(self._file(case, day), run.voltages_pu)

    def filled(self, case: str, day: Day, run: DayRun) -> DayRun:
        kept = self._kept.get((case, day.name))
        return replace(run, voltages_pu=np.load(self._file(case, day)) if kept is None else kept)

    def _file(self, case: str, day: Day) -> Path:
        return self._folder / f"{case}-{hashlib.sha256(day.name.encode()).hexdigest()}.npy"
