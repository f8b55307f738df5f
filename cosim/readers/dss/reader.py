"""Goes through a model's files line by line, as OpenDSS would, without running anything."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from cosim.errors import InputError, Problem
from cosim.model.dss_text import Param, split
from cosim.model.study import Script
from cosim.readers.dss import allowlist, vocabulary
from cosim.readers.dss.builder import Builder
from cosim.readers.dss.data_files import Arrays, Coordinates, read_coordinates, set_bus_xy
from cosim.readers.dss.diagnostics import Diagnostics, LimitError, Place, refusal, shortened
from cosim.readers.dss.files import Files, script_text
from cosim.readers.dss.set_options import SetOptions
from cosim.readers.dss.syntax import Variables, join, statements
from cosim.readers.text import read_bytes

MAX_DEPTH = 32
MAX_COMMANDS = 2_000_000
_JSON_START = re.compile(r'\s*\{\s*"')

# Commands with an `editstring`: the class it edits, and the command's parameters.
_EDITING = {
    "reconductor": ("line", "line1 line2 linecode geometry editstring nphases"),
    "remove": ("load", "elementname keepload editstring"),
}
_READ = frozenset(
    {"new", "edit", "more", "m", "~", "batchedit", "select", "open", "close", "enable", "disable"}
    | {"redirect", "compile", "cd", "set", "solve", "solveall", "buscoords", "latlongcoords"}
    | {"setbusxy", *allowlist.PASSED_COMMANDS}
)


def read_model(master: Path, extra: Sequence[str] = (), extra_source: str = "") -> Script:
    """The commands that build the circuit of `master`, followed by those of `extra`.

    `extra_source` is the file that `extra` stands in: errors name it, and paths start from its
    folder (from the master's when there is none). Raises an InputError with every problem found.
    """
    reader = _Reader(master)
    try:
        reader.read_master()
        reader.read_extra(extra, extra_source)
        return reader.script()
    except LimitError as error:
        raise InputError(*reader.diagnostics.problems, *error.problems) from None


class _Reader:
    def __init__(self, master: Path) -> None:
        self.master = master
        self.folder = master.parent
        self.diagnostics = Diagnostics()
        self.files = Files(master, self.diagnostics)
        self.arrays = Arrays(self.files, self.diagnostics)
        self.variables = Variables()
        self.builder = Builder(self.arrays, self.diagnostics)
        self.coordinates: Coordinates = {}
        self.cleared: tuple[Builder, Coordinates, Place] | None = None
        self.options = SetOptions(self.arrays, self.diagnostics, self._change_folder)
        self.open_files: list[str] = []
        self.command_count = 0

    def read_master(self) -> None:
        data = read_bytes(self.master)
        self.files.record(self.master, data)
        self.open_files.append(os.path.realpath(self.master))
        text = script_text(data, str(self.master))
        if _JSON_START.match(text):
            message = "this is JSON, as AltDSS writes a circuit, and not a DSS script"
            fix = "Load it in AltDSS, write it out with `save circuit`, and name that Master.dss."
            raise InputError(Problem(message, fix, str(self.master)))
        self._read(text, str(self.master))
        self.open_files.pop()
        if self.cleared and not self.builder.has_circuit:
            self.builder, self.coordinates, place = self.cleared
            self.cleared = None
            self.diagnostics.skip(place, "clear")

    def read_extra(self, extra: Sequence[str], source: str) -> None:
        self.folder = Path(source).parent if source else self.master.parent
        text = "\n".join(extra).encode("utf-8", "replace").decode("utf-8")
        positions = [n for n, entry in enumerate(extra, 1) for _ in entry.split("\n")]
        self._read(text, source, positions)

    def script(self) -> Script:
        commands = self.builder.finish()
        if self.diagnostics.problems:
            raise InputError(*self.diagnostics.problems)
        if not self.builder.has_circuit:
            message = "the model has no `new circuit` command"
            fix = "Name the master file, which defines the circuit and redirects to the others."
            raise InputError(Problem(message, fix, str(self.master)))
        if self.cleared:
            message = "`clear` discards the circuit before it, and the one after it is used"
            self.diagnostics.warn(self.cleared[2], message, "Keep one circuit in the model.")
        return Script(
            (*self.options.opening, *commands),
            tuple(self.diagnostics.skipped),
            self.coordinates,
            self.files.hashes,
            self.diagnostics.warnings(),
            tuple((len(self.options.opening) + at, solve) for at, solve in self.builder.solves),
        )

    def _read(self, text: str, file: str, numbers: Sequence[int] = ()) -> None:
        def place_of(line: int) -> Place:
            return Place(file, numbers[line - 1] if numbers else line, self.folder)

        lines = list(statements(text, lambda n, *note: self.diagnostics.warn(place_of(n), *note)))
        self.command_count += len(lines)
        if self.command_count > MAX_COMMANDS:
            message = f"the model has more than {MAX_COMMANDS:,} commands"
            fix = "Keep only the feeder under study, and redirect to each file once."
            raise LimitError(Problem(message, fix, file))
        for line_number, line in lines:
            place = place_of(line_number)
            with self.diagnostics.at(place):
                self._line(line, place)

    def _line(self, line: str, place: Place) -> None:
        unclosed: list[str] = []
        params = split("~ " + line[1:] if line[0] == "~" else line, unclosed.append)
        if not params:
            return
        verb = ""
        if not params[0].name:
            word = params.pop(0)
            if "@" in word.value:
                word = self.variables.expand(word, lambda name: None)
            verb = vocabulary.commands().full(word.value)
        if verb and verb not in _READ:
            self._unread_command(verb, params, line, place)
            return
        if unclosed:
            message = f"the {unclosed[0]} is never closed, so the value runs to the end of the line"
            self.diagnostics.warn(place, message, "Close it on the same line.")
        if "@" in line:
            params = [self.variables.expand(p, partial(self._unset, place)) for p in params]
        params = self._until_empty(params, place)
        if verb not in ("solve", "solveall"):
            self._command(verb, params, place)
        elif not self.options.solve(self.builder, [p for p in params if p.name], place):
            self.diagnostics.skip(place, line)

    def _unread_command(self, verb: str, params: list[Param], line: str, place: Place) -> None:
        if verb == "doscmd":
            raise refusal("DOScmd starts a program, which cosim never does", "Remove this line.")
        if verb == "var":
            self.variables.define(params)
        elif verb in ("clear", "clearall"):
            self.builder.finish()
            if self.builder.has_circuit:
                self.cleared = (self.builder, self.coordinates, place)
            self.builder, self.coordinates = Builder(self.arrays, self.diagnostics), {}
            self.options.mode = "snapshot"
        else:
            self.diagnostics.skip(place, line)
            if verb == "estimate":  # allocates the loads, then exports a report
                self._command("allocateloads", [], place)
            elif verb == "?" and params:
                self.builder.query(params[0].value)

    def _command(self, verb: str, params: list[Param], place: Place) -> None:
        builder = self.builder
        match verb:
            case "new":
                builder.new(params, place)
            case "~" | "m" | "more":
                builder.more(params, place)
            case "edit":
                builder.edit(builder.element(params), params[1:], place)
            case "" if params:
                builder.assign(params, place)
            case "batchedit":
                builder.batch_edit(params, place)
            case "select":
                builder.element(params, bare=True)
            case "open" | "close" | "enable" | "disable":
                builder.switch(verb, params, place)
            case "redirect" | "compile":
                self._redirect(params, place, stay=verb == "compile")
            case "cd":
                self._change_folder(" ".join(param.value for param in params), place)
            case "set":
                self.options.apply(builder, params, place, listed=False)
            case "buscoords" | "latlongcoords" | "setbusxy":
                self._locate(verb, params, place)
            case _ if verb:
                if verb in _EDITING:
                    params = list(self._check_edit_string(verb, params, place))
                builder.add(place, *allowlist.PASSED_COMMANDS[verb], join(verb, params))

    def _check_edit_string(self, verb: str, params: list[Param], place: Place) -> Iterator[Param]:
        kind, names = _EDITING[verb]
        for param in vocabulary.Names(f"a parameter of {verb}", names).label(params):
            if param.name == "editstring":
                checked = self.builder.checked(kind, split(param.value), place)
                yield Param(param.name, join("", checked).strip())
            else:
                yield param

    def _unset(self, place: Place, name: str) -> None:
        if name.lower() == "@result" or name.lower().startswith("@last"):
            message = f"{shortened(name)} comes from a command that cosim does not run"
            raise refusal(message, "Write the value itself.")
        message = f"the variable {shortened(name)} has no value, so it is read as plain text"
        self.diagnostics.warn(place, message, "Set it first with var @name=value.")

    def _until_empty(self, params: list[Param], place: Place) -> list[Param]:
        for position, param in enumerate(params):
            if not param.value:
                if any(later.value for later in params[position:]):
                    message = "an empty value makes OpenDSS ignore the rest of this line"
                    self.diagnostics.warn(
                        place, message, "Remove the empty value or the extra comma."
                    )
                return params[:position]
        return params

    def _find(self, params: Sequence[Param], place: Place, suffix: str = "") -> Path:
        if not params:
            raise refusal("the command names no file", "Add the file's name.")
        if len(params) > 1:
            try:  # a name with spaces and no quotes
                return self.files.find(" ".join(param.value for param in params), place, suffix)
            except InputError:
                pass
        return self.files.find(params[0].value, place, suffix)

    def _redirect(self, params: Sequence[Param], place: Place, stay: bool) -> None:
        path = self._find(params, place, ".dss")
        identity = os.path.realpath(path)
        if identity in self.open_files:
            loop = [*self.open_files[self.open_files.index(identity) :], identity]
            message = "the redirects form a loop: " + " -> ".join(Path(p).name for p in loop)
            raise refusal(message, "Remove one of them.")
        if len(self.open_files) > MAX_DEPTH:
            message = f"redirects are nested more than {MAX_DEPTH} deep"
            raise LimitError(place.problem(message, "Redirect to the files from the master."))
        text = self.files.text(path, place)
        self.folder = path.parent
        self.open_files.append(identity)
        self._read(text, str(path))
        self.open_files.pop()
        self.folder = path.parent if stay else place.folder

    def _change_folder(self, name: str, place: Place) -> None:
        if folder := self.files.find_folder(name, place):
            self.folder = folder
        else:
            message = f'there is no folder "{name}", so paths still start from "{self.folder}"'
            self.diagnostics.warn(place, message, "Correct the folder, or remove the line.")

    def _locate(self, verb: str, params: Sequence[Param], place: Place) -> None:
        warn = partial(self.diagnostics.warn, place)
        try:
            if verb == "setbusxy":
                self.coordinates |= set_bus_xy(params, warn)
            else:
                path = self._find(params, place)
                text, swap = self.files.text(path, place), verb == "latlongcoords"
                self.coordinates |= read_coordinates(text, str(path), warn, latitude_first=swap)
        except LimitError:
            raise
        except InputError as error:
            message = f"coordinates are left out: {error.problems[0].message}"
            warn(message, "Only the map needs them. Correct or remove the line.")
