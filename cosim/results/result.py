"""Reading a run folder."""

from __future__ import annotations

import json
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, cast

import pandas as pd

from cosim.errors import InputError, Problem, suggest
from cosim.readers.text import read_text
from cosim.results.csv_file import read_csv
from cosim.results.summary_types import FORMAT, Summary

SUMMARY = "summary.json"


class RunFolder:
    """The summary and tables of a run. `cosim.Result` adds what is drawn from them."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        if not (self.folder / SUMMARY).is_file():
            fix = "Name a folder that `cosim run` wrote."
            raise InputError(Problem(f"there is no {SUMMARY} here", fix, str(self.folder)))
        self.summary = cast(Summary, self._json(SUMMARY))
        if not {"cases", "plan", "days", "limits"} <= self.summary.keys():
            raise self._damaged(SUMMARY, "keys are missing")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.folder)!r})"

    @cached_property
    def figures(self) -> pd.DataFrame:
        """The figures of `summary.json`, with one row for each case and day."""
        cases = self.summary["cases"].items()
        rows = [
            {"case": c, "day": d, **row} for c, case in cases for d, row in case["days"].items()
        ]
        return pd.DataFrame(rows)

    @cached_property
    def steps(self) -> pd.DataFrame:
        """The feeder's flows and extreme voltages, with one row for each case, day and step."""
        return self._csv("steps")

    @cached_property
    def batteries(self) -> pd.DataFrame:
        """What each battery was asked for and what it did, in each step of each day."""
        return self._csv("batteries")

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The plans that the search tried, with their scores. It is empty if no planner ran."""
        return self._csv("candidates")

    @cached_property
    def voltages(self) -> pd.DataFrame:
        """Every voltage at every step. For a long run, read the Parquet file in parts. [pu]"""
        if (self.folder / "voltage_ranges.csv").is_file() and not (
            self.folder / "voltages.parquet"
        ).exists():
            message = "the run kept only each node's range of voltage"
            fix = 'Read table("voltage_ranges"), or run it with time.keep_voltages = "all".'
            raise InputError(Problem(message, fix, str(self.folder)))
        return pd.read_parquet(self.folder / "voltages.parquet")

    def table(self, name: str) -> pd.DataFrame:
        """Read any CSV file of the run.

        Parameters
        ----------
        name : str
            The file's name without ".csv", such as "convergence" or a key of `Outcome.tables`.

        Returns
        -------
        pandas.DataFrame
            The file's rows.

        Raises
        ------
        InputError
            If the run has no such table. The message suggests those that it has.
        """
        known = [file.stem for file in sorted(self.folder.glob("*.csv"))]
        if name not in known:
            message = f'the run has no table "{name}"'
            raise InputError(Problem(message, suggest(name, known), str(self.folder)))
        return self._csv(name)

    @cached_property
    def _feeder(self) -> dict[str, Any]:
        return self._json("feeder.json")

    def _csv(self, name: str) -> pd.DataFrame:
        try:
            return read_csv(self.folder / f"{name}.csv")
        except (OSError, ValueError) as error:
            raise self._damaged(f"{name}.csv", str(error)) from None

    def _json(self, name: str) -> dict[str, Any]:
        try:
            data = json.loads(read_text(self.folder / name))
        except ValueError as error:
            raise self._damaged(name, str(error)) from None
        if not isinstance(data, dict) or not isinstance(data.get("format"), int):
            raise self._damaged(name, "it has no format number")
        if data["format"] > FORMAT:
            message = f"this is format {data['format']}, and this cosim reads up to {FORMAT}"
            raise InputError(Problem(message, "Upgrade cosim.", str(self.folder / name)))
        return data

    def _damaged(self, name: str, reason: str) -> InputError:
        fix = "Run the folder's scenario.toml again."
        return InputError(
            Problem(f"the file can't be read ({reason})", fix, str(self.folder / name))
        )
