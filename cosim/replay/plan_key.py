"""A short key that two plans share only if they are the same."""

from __future__ import annotations

import hashlib
import pickle
import uuid
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from cosim.model.inverter import Inverter
from cosim.model.measures import Measure
from cosim.model.plan import Battery, Dispatch, Generator, Plan

_SHOWN_WHOLE = frozenset({str, int, float, bool, type(None), np.float64, np.int64, Inverter})
_ADDED_FIELDS = frozenset(
    {"inverter", "cap_kw", "export_limit_kw", "demand_cap", "health", "year", "measures", "retired"}
)
"""Fields that stored keys lack. They are left out while they have their default."""


def plan_key(plan: Plan) -> str:
    """Checkpoints hold these keys, so a plan of plain data is known by its `repr` for good."""
    return hashlib.blake2b(_whole(plan).encode(), digest_size=12).hexdigest()


def _whole(value: Any) -> str:
    """Like `repr`, but for arrays and other objects, whose `repr` may round or leave things out."""
    kind = type(value)
    if kind in _SHOWN_WHOLE:
        return repr(value)
    if kind in (Plan, Battery, Generator, Dispatch, Measure):
        parts = (
            f"{field.name}={_whole(getattr(value, field.name))}"
            for field in fields(value)
            if field.name not in _ADDED_FIELDS or getattr(value, field.name) != field.default
        )
        return f"{kind.__name__}({', '.join(parts)})"
    if kind in (list, tuple):
        if _SHOWN_WHOLE.issuperset(map(type, value)):
            return repr(value)
        items = ", ".join(map(_whole, value))
        if kind is list:
            return f"[{items}]"
        return f"({items},)" if len(value) == 1 else f"({items})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_whole(k)}: {_whole(v)}" for k, v in value.items()) + "}"
    try:
        return hashlib.sha256(pickle.dumps(value, protocol=5)).hexdigest()
    except (pickle.PicklingError, TypeError, AttributeError):
        return uuid.uuid4().hex  # With no way to compare it, the plan counts as a new one.
