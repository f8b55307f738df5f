"""Print what a scenario's silence means: every default, and what every built-in name stands for.

`tests/stored/meaning-N.json` holds this for format N. Add to it at each release.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from pydantic_core import to_jsonable_python

import cosim.scenario.load  # noqa: F401  It defines the tables.
from cosim.model.inverter import STANDARD_CURVES
from cosim.model.measures import Costs
from cosim.model.settings import Options
from cosim.model.technology import TECHNOLOGIES
from cosim.scenario import bundled
from cosim.simulation import registry


def _tables(kind: type[Options]) -> Iterator[type[Options]]:
    for below in kind.__subclasses__():
        if below.__module__.startswith(("cosim.", "cosim_strategies")):
            yield below
            yield from _tables(below)


def describe() -> dict[str, Any]:
    for points in registry.installed().values():
        registry.load(points[0])  # Its options are then known.
    found: dict[str, Any] = {}
    for table in _tables(Options):
        for key, field in table.model_fields.items():
            if not field.is_required():
                found[f"{table.__qualname__}.{key}"] = field.get_default(call_default_factory=True)
    # All in one, since a new name would change a table of that name in an older file.
    found["technologies"] = sorted(TECHNOLOGIES)
    for name, technology in TECHNOLOGIES.items():
        found |= {f"technologies.{name}.{key}": value for key, value in technology}
    found |= {f"curves.{name}": curve for name, curve in STANDARD_CURVES.items()}
    costs = Costs()
    sizes = [costs.conductors(0.4), costs.conductors(11), Costs(underground=True).conductors(11)]
    sizes += [
        *map(costs.transformer_sizes, (1, 3)),
        costs.capacitor_sizes(),
        costs.regulator_sizes(),
    ]
    found["catalogue"] = _digest(to_jsonable_python(sizes))
    for name in bundled.bundled_profiles():
        found[f"builtin:{name}"] = _digest(bundled.bundled_profile(name).values.round(6).tolist())
    return dict(sorted(to_jsonable_python(found, inf_nan_mode="strings").items()))


def _digest(values: Any) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]


if __name__ == "__main__":
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
