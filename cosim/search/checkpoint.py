"""A journal of scores. A planner repeats for its seed, so replaying them resumes a search."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cosim.errors import InputError, Problem
from cosim.files import rename
from cosim.model.study import Study
from cosim.search.scoring import ScoreRecord

FORMAT = 1
_HEADER = "checkpoint.json"
_VALUATION = 3
"""Rises when the same plan gets another NPV. Scores in money from before then are not replayed."""
_MONEY = frozenset({"npv", "annual_cost"})
_LATER_ECONOMICS = {"replacement": 2, "per_phase_surplus": 2, "voltage_savings": 3}
"""Keys of `[economics]` that planners set, each with the valuation that brought it."""


class Journal:
    """One JSON file per generation, each written whole or not at all."""

    def __init__(self, folder: Path | None, study: Study, engine: str, resume: bool) -> None:
        self._folder, self._entry = folder, 0
        self.earlier_seconds = 0.0
        """The search time that the replayed generations took."""
        self.found = bool(folder and (folder / _HEADER).is_file())
        if folder is None:
            return
        scenario = json.loads(json.dumps(study.scenario, default=str))
        header = {"format": FORMAT, "engine": engine, "scenario": scenario, "inputs": study.hashes}
        if resume and self.found:
            _refuse_changes(folder, _with_later_defaults(_read(folder / _HEADER), scenario), header)
        else:
            self.remove()
            folder.mkdir(parents=True, exist_ok=True)
        _write(folder / _HEADER, header | {"valuation": _VALUATION})

    def replay(self, keys: Sequence[str]) -> list[ScoreRecord] | None:
        """The scores of the next entry, if it is there and is about these candidates."""
        self._entry += 1
        entry = _read(self._file()) if self._folder else {}
        if entry.get("candidates") != _digest(keys):
            return None
        in_money = any(_MONEY & set(figures) for figures, *_ in entry["scores"])
        if in_money and entry.get("valuation") != _VALUATION:
            return None
        self.earlier_seconds = entry["seconds"]
        return [
            ScoreRecord(figures, math.inf if violation is None else violation, failure, engine)
            for figures, violation, failure, engine in entry["scores"]
        ]

    def record(self, keys: Sequence[str], scores: Sequence[ScoreRecord], seconds: float) -> None:
        if self._folder:
            rows = [(s.figures, None if s.failure else s.violation, *s[2:]) for s in scores]
            entry = {"format": FORMAT, "candidates": _digest(keys), "seconds": seconds}
            _write(self._file(), entry | {"valuation": _VALUATION, "scores": rows})

    def remove(self) -> None:
        """Delete the journal's own files, and its folder if that empties it."""
        if self._folder and self._folder.is_dir():
            for pattern in ("generation-*.json*", f"{_HEADER}*"):
                for file in self._folder.glob(pattern):
                    file.unlink()
            if not any(self._folder.iterdir()):
                self._folder.rmdir()

    def _file(self) -> Path:
        assert self._folder is not None
        return self._folder / f"generation-{self._entry:06d}.json"


def _digest(keys: Sequence[str]) -> str:
    return hashlib.sha256("".join(keys).encode()).hexdigest()


def _write(file: Path, data: dict[str, Any]) -> None:
    partial = file.with_name(file.name + ".partial")
    with partial.open("w", encoding="utf-8") as stream:
        stream.write(json.dumps(data, allow_nan=False))
        stream.flush()
        os.fsync(stream.fileno())
    rename(partial, file)


def _read(file: Path) -> dict[str, Any]:
    """A missing or damaged file reads as empty: its generation is solved again."""
    try:
        data = json.loads(file.read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        return {}
    return data if isinstance(data, dict) else {}


def _with_later_defaults(stored: dict[str, Any], scenario: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's header, with the keys of `[economics]` that planners have since set."""
    old, valuation = stored.get("scenario", {}), stored.get("valuation", 1)
    if "economics" not in old:
        return stored
    unknown = {key for key, since in _LATER_ECONOMICS.items() if valuation in range(since)}
    later = {key: value for key, value in scenario.get("economics", {}).items() if key in unknown}
    return stored | {"scenario": old | {"economics": later | old["economics"]}}


def _refuse_changes(folder: Path, stored: dict[str, Any], current: dict[str, Any]) -> None:
    fix = "Undo the change, or leave out --resume to start again."
    if stored.get("format") != FORMAT:
        message = "the checkpoint is damaged, or from a later cosim"
        raise InputError(Problem(message, "Leave out --resume to start again.", str(folder)))
    if changed := _differences({key: stored.get(key) for key in current}, current, ""):
        shown = ", ".join(key.removeprefix("scenario.") for key in changed[:6])
        message = f"the scenario has changed since this checkpoint was written ({shown})"
        raise InputError(Problem(message, fix, str(folder)))


def _differences(old: Any, new: Any, key: str) -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [key]
    return [
        found
        for name in dict.fromkeys([*old, *new])
        for found in _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    ]
