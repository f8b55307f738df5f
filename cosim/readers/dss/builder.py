"""The commands that make and edit the elements of one circuit."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cosim.model.dss_text import Param
from cosim.model.study import Command
from cosim.readers.dss import allowlist
from cosim.readers.dss.curves import LAYOUTS, Curves, sets_points
from cosim.readers.dss.data_files import Arrays
from cosim.readers.dss.diagnostics import Diagnostics, Place, refusal, shortened
from cosim.readers.dss.syntax import join, quoted
from cosim.readers.dss.vocabulary import class_name, properties

# OpenDSS makes some elements of these classes itself.
_BUILT_IN = frozenset({"spectrum", "tcc_curve", "growthshape"})


class DefinedElement(NamedTuple):
    kind: str
    name: str

    def __str__(self) -> str:
        return quoted(f"{self.kind}.{self.name}")


_SOURCE = DefinedElement("vsource", "source")
# Stands for an element that was refused, so that its `~` lines add no errors of their own.
_REFUSED = DefinedElement("", "")
_FUSE_POLES = 6


@dataclass
class _CurveEdit:
    """A curve's lines, held until the last, since `npts` may stand on any of them."""

    verb: str
    element: DefinedElement
    place: Place
    given: list[tuple[Param, Place]]


class Builder:
    def __init__(self, arrays: Arrays, diagnostics: Diagnostics) -> None:
        self.has_circuit = False
        self.allow_duplicates = False
        self.names: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.names["loadshape"]["default"] = None
        self.solves: list[tuple[int, Command]] = []
        self._arrays = arrays
        self._diagnostics = diagnostics
        self._curves = Curves(arrays, diagnostics)
        self._commands: list[Command] = []
        self._active: DefinedElement | None = None
        self._just_made: DefinedElement | None = None
        self._held: _CurveEdit | None = None
        self._copy: DefinedElement | None = None
        """The element whose `like=` made the active one active."""

    def finish(self) -> list[Command]:
        self._release()
        return self._commands

    def add(self, place: Place, *texts: str) -> None:
        self._release()
        self._just_made = None
        self._commands += map(place.command, texts)

    def add_solve(self, place: Place, text: str) -> None:
        """A solve, or a setting that only the model's own solves use."""
        self.add(place)
        self.solves.append((len(self._commands), place.command(text)))

    def element(self, params: Sequence[Param], bare: bool = False) -> DefinedElement:
        """The element that a command names first. With `bare`, its class may be left out."""
        active, self._active, self._copy = self._active, _REFUSED, None
        first = params[0] if params else Param("", "")
        kind, dot, name = first.value.partition(".")
        if bare and kind and not dot and active and active.kind:
            kind, name = active.kind, kind
        if not (kind and name and ("object".startswith(first.name) or first.name == "element")):
            message = "the command does not start with an element's class and name"
            raise refusal(message, "Write them with a dot and no space, as in Load.house1.")
        self._active = DefinedElement(class_name(kind), name)
        return self._active

    def query(self, target: str) -> None:
        """`? class.name.property` is skipped, but it chooses the element that `~` continues."""
        kind, _, name = target.lower().rpartition(".")[0].partition(".")
        if name in self.names.get(kind, ()):
            self._active, self._copy = DefinedElement(kind, name), None

    def new(self, params: Sequence[Param], place: Place) -> None:
        element = self.element(params)
        if element.kind == "circuit":
            self._new_circuit(element, params[1:], place)
            return
        verb, names = "new", self.names[element.kind]
        if element.name.lower() in names and not self.allow_duplicates:
            verb = "edit"
            if "enabled" in properties(element.kind).names:
                message = f"{element} is defined again, so this line edits the first one"
                self._diagnostics.warn(place, message, "Rename one of the two, or write edit.")
        names[element.name.lower()] = None
        self._write(verb, element, params[1:], place)

    def edit(self, element: DefinedElement, params: Sequence[Param], place: Place) -> None:
        if element.kind == "circuit":
            message = "editing the circuit has no effect in OpenDSS"
            self._diagnostics.warn(place, message, "Edit Vsource.source instead.")
        else:
            self._check_defined(element, place)
            self._write("edit", element, params, place)

    def more(self, params: Sequence[Param], place: Place) -> None:
        if self._active is None:
            message = "this line continues an element, but none comes before it"
            raise refusal(message, "Put it after a new or edit command.")
        if self._active.kind == "circuit":
            self.edit(self._active, params, place)
        elif self._active != _REFUSED:
            if self._copy:
                message = f"after like=, this line edits {self._active}, not {self._copy}"
                fix = "That is how OpenDSS reads it. To change the copy, write edit and its name."
                self._diagnostics.warn(place, message, fix)
            verb = "~" if self._active == self._just_made else "edit"
            self._write(verb, self._active, params, place)

    def assign(self, params: Sequence[Param], place: Place) -> None:
        """`class.name.property=value`, `name.property=value` or `property=value`."""
        target, _, name = params[0].name.rpartition(".")
        params = [params[0]._replace(name=name), *params[1:]]
        if target:
            self.edit(self.element([Param("", target)], bare=True), params, place)
        else:
            self.more(params, place)

    def batch_edit(self, params: Sequence[Param], place: Place) -> None:
        pattern = self.element(params)
        if pattern.kind == "circuit":
            self.edit(pattern, params, place)
            return
        if any(not param.name and param.value.lower() == "where" for param in params):
            message = "the OpenDSS engine that cosim uses has no `where` in batchedit"
            raise refusal(message, "Select the elements by name.")
        kind, names, rest = pattern.kind, self.names[pattern.kind], params[1:]
        if kind in LAYOUTS and sets_points(kind, list(properties(kind).label(rest))):
            for name in _matching(pattern.name, names):
                self._write("edit", DefinedElement(kind, name), rest, place)
        else:
            self._write("batchedit", pattern, rest, place)
        self._active = DefinedElement(kind, next(reversed(names))) if names else _REFUSED
        self._copy = None

    def switch(self, verb: str, params: Sequence[Param], place: Place) -> None:
        """`open`, `close`, `enable` or `disable`."""
        element = self.element(params, bare=True)
        if element.name != "*":
            self._check_defined(element, place)
        self.add(place, join(f"{verb} {element}", params[1:]))

    def checked(self, kind: str, params: Iterable[Param], place: Place) -> list[Param]:
        """Properties for a command that edits elements by other means than `edit`."""
        labelled = properties(kind).label(params)
        return [
            self._arrays.inline(p, place) for p in labelled if allowlist.keeps_property(kind, p)
        ]

    def _new_circuit(self, circuit: DefinedElement, params: Sequence[Param], place: Place) -> None:
        self._active = _SOURCE
        if self.has_circuit:
            message = "a second circuit is defined while the first still exists"
            raise refusal(message, "Put `clear` before it, or keep only one `new circuit`.")
        self.has_circuit = True
        self.names["vsource"]["source"] = None
        # OpenDSS gives the source its bus itself, so unnamed values start at basekv.
        labelled = properties("vsource").label(params, start=1)
        self.add(place, join(f"new {circuit}", self.checked("vsource", labelled, place)))
        self._just_made = _SOURCE

    def _check_defined(self, element: DefinedElement, place: Place) -> None:
        if element.name.lower() not in self.names[element.kind] and element.kind not in _BUILT_IN:
            message = f"{element} is not defined before this line, which then has no effect"
            self._diagnostics.warn(place, message, "Correct the name, or move the line down.")

    def _write(
        self, verb: str, element: DefinedElement, params: Sequence[Param], place: Place
    ) -> None:
        labelled = list(properties(element.kind).label(params))
        self._write_labelled(verb, element, labelled, place)
        # Looking up the original makes it OpenDSS's active element, which `~` then continues.
        for original in (param.value for param in labelled if param.name == "like"):
            if original.lower() != element.name.lower():
                self._active, self._copy = DefinedElement(element.kind, original), element

    def _write_labelled(
        self, verb: str, element: DefinedElement, params: Sequence[Param], place: Place
    ) -> None:
        kind = element.kind
        kept: list[Param] = []
        afterwards: list[Param] = []  # a meter's actions, which need its zone
        for param in params:
            if (kind, param.name) == ("fuse", "action"):
                kept.append(_fuse_state(param))
            elif param.name == "vv_refreactivepower":  # its values were varmax_vars and the like
                kept.append(Param("refreactivepower", param.value.partition("_")[0]))
            elif param.name not in allowlist.GUARDED_PROPERTIES:
                kept.append(param)
            elif not allowlist.keeps_property(kind, param):
                self._diagnostics.skip(place, join(f"edit {element}", [param]))
            else:
                (afterwards if kind == "energymeter" else kept).append(param)
        if kind in LAYOUTS and verb != "batchedit":
            self._hold(verb, element, kept, place)
            return
        for position, param in enumerate(kept):
            if "=" in param.value:
                with self._diagnostics.at(place):
                    kept[position] = self._arrays.inline(param, place)
        if kept or verb == "new":
            self.add(place, join("~" if verb == "~" else f"{verb} {element}", kept))
            self._just_made = element if verb in ("new", "~") else None
        if afterwards:
            head = f"{'batchedit' if verb == 'batchedit' else 'edit'} {element}"
            self.add(place, *allowlist.POWER_FLOW, join(head, afterwards))

    def _hold(
        self, verb: str, element: DefinedElement, params: Sequence[Param], place: Place
    ) -> None:
        held, kind = self._held, element.kind
        if (
            held is None
            or verb == "new"
            or str(held.element).lower() != str(element).lower()
            or sets_points(kind, params) & sets_points(kind, [param for param, _ in held.given])
        ):
            self.add(place)
            held = self._held = _CurveEdit(verb, element, place, [])
        held.given += [(param, place) for param in params]

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            with self._diagnostics.at(held.place):
                params = self._curves.arrange(held.element.kind, held.element.name, held.given)
                text = join(f"{held.verb} {held.element}", params)
                self._commands.append(held.place.command(text))


def _fuse_state(action: Param) -> Param:
    """A fuse's `action` as the `state` that it means, since `action` corrupts the engine's heap."""
    state = {"o": "open", "c": "closed"}.get(action.value[:1].lower())
    if state is None:
        raise refusal(
            f'"{shortened(action.value)}" is not an action of a fuse', "Write open or close."
        )
    return Param("state", " ".join([state] * _FUSE_POLES), "[")


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            compiled = re.compile(pattern, re.IGNORECASE)
    except (re.error, OverflowError, RecursionError):
        message = f'"{shortened(pattern)}" is not a regular expression'
        raise refusal(message, "For every element write two dots, as in Loadshape..*") from None
    return [name for name in names if compiled.search(name)]
