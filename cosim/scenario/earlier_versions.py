"""Scenarios in the run folders of earlier versions, which keep the meaning that they had."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from cosim.model.technology import TECHNOLOGIES, Technology
from cosim.scenario.document import Data, with_defaults

_IN_A_RUN = ("scenario.toml", "plan.toml")


def as_stored(data: Data, file: Path) -> Data:
    """The scenario with the defaults of the version that stored it written out."""
    version = _stored_by(file)
    if version == "0.1.0":
        data = with_defaults(data, _defaults_of_0_1(data))
    if version in ("0.1.0", "0.2.0"):
        data = with_defaults(data, _defaults_of_0_2(data))
    return data


def _stored_by(file: Path) -> str:
    """Empty for a file that is in no run folder."""
    folder = file.resolve().parent
    if folder.name == "designs":
        folder = folder.parent
    elif file.name not in _IN_A_RUN:
        return ""
    try:
        return str(json.loads((folder / "summary.json").read_bytes())["versions"]["cosim"])
    except (OSError, ValueError, KeyError, TypeError):
        return ""


def _table(data: Data, key: str) -> dict[str, Any]:
    return found if isinstance(found := data.get(key), dict) else {}


def _defaults_of_0_1(data: Data) -> Data:
    own, found = _table(data, "technologies"), dict[str, Any]()
    if "economics" in data:
        found["economics"] = {"replacement": "whole"}
    if "lfp" in own:  # It was no built-in name, so it began from the plain defaults.
        found["technologies"] = {"lfp": Technology().model_dump()}
    if _table(data, "plan").get("strategy") in ("grid-search", "network-lp"):
        names = dict.fromkeys([*(name for name in TECHNOLOGIES if name != "lfp"), *own])
        earlier = _table(found, "technologies")
        found["technologies"] = {name: earlier.get(name, {}) | {"min_hours": 0} for name in names}
    if _table(data, "dispatch").get("strategy") == "weighted-price":
        found["dispatch"] = {"once_a_day": False}
    return found


def _defaults_of_0_2(data: Data) -> Data:
    found = dict[str, Any]()
    if "measure" in data:
        found["costs"] = {"feeder_control": 0, "pv_link": 0}
        if "economics" in data:
            found["economics"] = {"voltage_savings": True}
    if "tariff" in data:
        found["tariff"] = {"carry_forward": False, "ratchet_covers": ["flat"]}
    return found
