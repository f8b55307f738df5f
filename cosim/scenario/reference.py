"""A table of settings described from its fields, for `cosim strategies` and the docs."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}
_TYPES = {"string": "text", "boolean": "true or false", "object": "table"}


def option_rows(kind: type[BaseModel]) -> list[tuple[str, str, str, str]]:
    """Each key, what it takes, its default ("required", or empty for none) and its meaning."""
    schema = kind.model_json_schema()
    rows = []
    for key, field in schema.get("properties", {}).items():
        default = field.get("default")
        shown = (
            ""
            if default in (None, [], {}) or isinstance(default, dict)
            else json.dumps(default, ensure_ascii=False)
        )
        if key in schema.get("required", ()):
            shown = "required"
        rows.append((key, _takes(field), shown, field.get("description", "")))
    return rows


def _takes(field: Mapping[str, Any]) -> str:
    if "anyOf" in field:
        return " or ".join(_takes(one) for one in field["anyOf"] if one.get("type") != "null")
    if choices := field.get("enum") or ([field["const"]] if "const" in field else None):
        return " or ".join(map(json.dumps, choices))
    if field.get("type") == "array":
        return "pair" if len(field.get("prefixItems", ())) == 2 else "list"
    kind = (
        field.get("format")
        or field.get("type")
        or ("profile" if field.get("title") == "profile" else "object")
    )
    bounds = [
        f"{sign} {field[key]:g}" for key, sign in _BOUNDS.items() if abs(field.get(key, 1e9)) < 1e9
    ]
    return f"{_TYPES.get(kind, kind)} {', '.join(bounds)}".strip()
