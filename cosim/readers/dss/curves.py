"""Shapes, curves and spectra, whose arrays OpenDSS only reads well after a matching `npts`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cosim.model.dss_text import Param, split
from cosim.readers.dss.data_files import ArrayFile, Arrays, source_of
from cosim.readers.dss.diagnostics import Diagnostics, Place, refusal, shortened
from cosim.readers.dss.syntax import number, quoted

MAX_POINTS = 40_000_000


class Layout(NamedTuple):
    counter: str
    columns: tuple[str, ...]
    """The arrays that the columns of a whole-curve file fill."""
    others: tuple[str, ...] = ()


LAYOUTS = {
    "loadshape": Layout("npts", ("mult",), ("hour", "qmult", "pmult")),
    "tshape": Layout("npts", ("temp",), ("hour",)),
    "priceshape": Layout("npts", ("price",), ("hour",)),
    "xycurve": Layout("npts", ("xarray", "yarray"), ("points",)),
    "growthshape": Layout("npts", ("year", "mult")),
    "tcc_curve": Layout("npts", ("c_array", "t_array")),
    "spectrum": Layout("numharm", ("harmonic", "%mag", "angle")),
}
_FILES = {"csvfile": "file", "pqcsvfile": "file", "sngfile": "sngfile", "dblfile": "dblfile"}
_INTERVALS = ("interval", "sinterval", "minterval")
_DECIMAL_COMMAS = re.compile(r"-?\d+(?:,\d+)?(?:[ \t]+-?\d+(?:,\d+)?)+")
_MATCH_COUNT = "Make npts equal to the number of values."


@dataclass
class HeldCurve:
    """What OpenDSS holds of a curve so far."""

    declared: int | None = None
    sizes: dict[str, int] = field(default_factory=dict)
    has_hours: bool = False


class _Array(NamedTuple):
    name: str
    values: list[str]
    place: Place
    from_file: bool


def sets_points(kind: str, params: Sequence[Param]) -> set[str]:
    """The names among `params` that give a curve's points or their number."""
    layout = LAYOUTS[kind]
    return {p.name for p in params} & {layout.counter, *layout.columns, *layout.others, *_FILES}


class Curves:
    def __init__(self, arrays: Arrays, diagnostics: Diagnostics) -> None:
        self._arrays = arrays
        self._diagnostics = diagnostics
        self._known = {("loadshape", "default"): HeldCurve(24, {"mult": 24})}

    def arrange(self, kind: str, name: str, given: Sequence[tuple[Param, Place]]) -> list[Param]:
        """The properties of one edit, with the count first and every array written out."""
        layout = LAYOUTS[kind]
        head = [param for param, _ in given if param.name == "like"]
        model = head[-1].value if head else name
        curve = self._known.get((kind, model.lower()), HeldCurve())
        curve = self._known[kind, name.lower()] = replace(curve, sizes=dict(curve.sizes))
        for param, place in given:
            if param.name == layout.counter:
                with self._diagnostics.at(place):
                    curve.declared = _count(param)
            elif param.name in _INTERVALS:
                curve.has_hours = number(param.value) == 0
        body: list[Param | _Array] = []
        for param, place in given:
            if param.name not in (layout.counter, "like"):
                with self._diagnostics.at(place):
                    body += self._read(layout, curve, param, place)

        arrays = [item for item in body if isinstance(item, _Array)]
        size = 0
        if arrays or any(param.name == layout.counter for param, _ in given):
            size = self._size(f"{kind}.{name}", curve, arrays)
            head.append(Param(layout.counter, str(size)))
        return head + [
            Param(item.name, " ".join(item.values[:size]), "[")
            if isinstance(item, _Array)
            else item
            for item in body
        ]

    def _read(
        self, layout: Layout, curve: HeldCurve, param: Param, place: Place
    ) -> Sequence[Param | _Array]:
        if param.name in _FILES:
            names = ("mult", "qmult") if param.name == "pqcsvfile" else layout.columns
            if curve.has_hours:
                names = ("hour", *names)
            source = ArrayFile(_FILES[param.name], param.value)
            columns = self._arrays.numbers(source, place, len(names), curve.declared)
            return [_Array(*pair, place, True) for pair in zip(names, columns, strict=True)]
        if param.name not in layout.columns + layout.others:
            return [self._arrays.inline(param, place)]
        if named := source_of(param.value):
            values = self._arrays.numbers(named, place, expected=curve.declared)[0]
        else:
            values = _inline_values(param, curve.declared)
        if param.name != "points":
            name = "mult" if param.name == "pmult" else param.name
            return [_Array(name, values, place, bool(named))]
        # `points` can crash the engine, and two arrays say the same.
        if len(values) % 2:
            raise refusal("points holds an odd number of values", "Give an x and a y for each.")
        pairs = (("xarray", values[::2]), ("yarray", values[1::2]))
        return [_Array(*pair, place, True) for pair in pairs]

    def _size(self, element: str, curve: HeldCurve, arrays: Sequence[_Array]) -> int:
        """As in OpenDSS, a short file shortens the curve and a short list is padded with zeros."""
        fresh = {array.name: len(array.values) for array in arrays}
        asked = curve.declared or max((curve.sizes | fresh).values(), default=0)
        size = min([asked, *(len(a.values) for a in arrays if a.from_file and a.name != "qmult")])
        for array in arrays:
            found = len(array.values)
            if found < size:
                outcome = f"the last {size - found:,} of its {size:,} points are 0"
            elif found > size:
                outcome = f"only the first {size:,} are used"
            elif found < asked:
                outcome = f"it ends there and not after {asked:,}"
            else:
                continue
            message = f"{element} has {found:,} values of {array.name}, so {outcome}"
            self._diagnostics.warn(array.place, message, _MATCH_COUNT)
        if element.startswith("tshape.") and curve.sizes.get("temp", size) < size:
            message = f"{element} grows to {size:,} points, which crashes OpenDSS"
            raise refusal(message, "Give the longer shape a name of its own.")
        for name, held in curve.sizes.items():
            if name not in fresh and held < size:  # OpenDSS would read past the array's end
                message = f"{element} grows to {size:,} points, but its {name} has {held:,}"
                raise refusal(message, f"Give {name} again together with the new npts.")
        curve.sizes = dict.fromkeys(curve.sizes | fresh, size)
        return size


def _count(param: Param) -> int:
    count = number(param.value)
    if count is None or not 0 <= count <= MAX_POINTS:
        message = f"{param.name}={shortened(param.value)} is not a number from 0 to {MAX_POINTS:,}"
        raise refusal(message, _MATCH_COUNT)
    return round(count)


def _inline_values(param: Param, declared: int | None) -> list[str]:
    """The values of an array that stands in the command itself."""
    text = param.value.strip()
    items = split(text)
    ambiguous = param.name != "points" and len(items) != declared and "," in text
    if ambiguous and _DECIMAL_COMMAS.fullmatch(text):
        message = f"{param.name}=({shortened(text)}) seems to have decimal commas"
        raise refusal(message, "Write decimal points.")
    for item in items or [Param("", "")]:
        if item.name or not (item.quote or number(item.value) is not None):
            shown = shortened(f"{item.name}={item.value}" if item.name else item.value)
            what = f'"{shown}", which is not a number' if shown else "an empty value"
            raise refusal(f"{param.name} holds {what}", "Write numbers, or (file=NAME).")
    return [quoted(item.value, item.quote) for item in items]
