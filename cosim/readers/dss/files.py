"""Finds the files that a model names, on whatever machine it was written."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path, PureWindowsPath

from cosim.errors import InputError, Problem, suggest
from cosim.readers.dss.diagnostics import Diagnostics, LimitError, Place, refusal
from cosim.readers.text import decode, read_bytes

MAX_TOTAL_BYTES = 2**30
MAX_FILE_READS = 200_000


class Files:
    """Reads a model's files, and keeps their hashes and the count of what was read."""

    def __init__(self, master: Path, diagnostics: Diagnostics) -> None:
        self.hashes: dict[str, str] = {}
        self._home = master.parent
        self._diagnostics = diagnostics
        self._listings: dict[Path, dict[str, list[str]]] = {}
        self._found: dict[tuple[Path, str, str], Path] = {}
        self._bytes = self._reads = 0

    def find(self, name: str, place: Place, suffix: str = "") -> Path:
        """The file, in any letter case and with either slash. `suffix` may be left off its name."""
        key = (place.folder, name, suffix)
        if key not in self._found:
            names = dict.fromkeys((name, name + suffix))
            path = self._search(list(names), place, os.path.isfile)
            if path is None:
                raise refusal(f'the file "{name}" does not exist', self._advice(name, place))
            self._found[key] = path
        return self._found[key]

    def find_folder(self, name: str, place: Place) -> Path | None:
        return self._search([name], place, os.path.isdir)

    def data(self, path: Path, place: Place) -> bytes:
        try:
            data = read_bytes(path)
        except InputError as error:
            raise _about(path, error) from None
        self.count(len(data), place)
        self.record(path, data)
        return data

    def text(self, path: Path, place: Place) -> str:
        data = self.data(path, place)
        try:
            return script_text(data, str(path))
        except InputError as error:
            raise _about(path, error) from None

    def record(self, path: Path, data: bytes) -> None:
        try:
            key = Path(os.path.relpath(path, self._home))
        except ValueError:  # on another Windows drive
            key = path
        self.hashes[key.as_posix()] = hashlib.sha256(data).hexdigest()

    def count(self, size: int, place: Place) -> None:
        """A file counts each time it is used, since it is written into the commands each time."""
        self._bytes += size
        self._reads += 1
        if self._bytes > MAX_TOTAL_BYTES:
            message = f"the model's files add up to more than {MAX_TOTAL_BYTES / 2**20:,.0f} MB"
        elif self._reads > MAX_FILE_READS:
            message = f"the model reads files more than {MAX_FILE_READS:,} times"
        else:
            return
        fix = "Leave out shapes that the study does not use, and redirect to each file once."
        raise LimitError(place.problem(message, fix))

    def _search(
        self, names: Sequence[str], place: Place, fits: Callable[[Path], bool]
    ) -> Path | None:
        written = [PureWindowsPath(name.strip()) for name in names]
        for path in written:
            if not path.anchor:
                found = self._walk(place.folder, path.parts)
            elif (root := Path(path.anchor.replace("\\", "/"))).anchor:
                found = self._walk(root, path.parts[1:])
            else:
                continue
            if found and fits(found):
                return found
        for path in written:
            for base, tail in self._tails(path, place):
                found = self._walk(base, tail)
                if found and fits(found):
                    message = f'"{names[0]}" is not on this machine, so "{found}" is used'
                    self._diagnostics.warn(place, message, "Write the path relative to the model.")
                    return found
        return None

    def _tails(self, path: PureWindowsPath, place: Place) -> list[tuple[Path, Sequence[str]]]:
        """Where an absolute path from another machine may have gone, the longest match first."""
        parts = path.parts[1:] if path.anchor else ()
        home = self._home.absolute()
        above = {_fold(folder.name): folder for folder in (*reversed(home.parents), home)}
        tails: list[tuple[Path, Sequence[str]]] = []
        for start, part in list(enumerate(parts))[-20:]:
            tails += [(self._home, parts[start:]), (place.folder, parts[start:])]
            if _fold(part) in above:
                tails.append((above[_fold(part)], parts[start + 1 :]))
            if start < len(parts) - 1:
                tails.append((home.parent, parts[start:]))
        return tails

    def _walk(self, folder: Path, parts: Sequence[str]) -> Path | None:
        for part in parts:
            if part == "..":
                folder = Path(os.path.normpath(folder / part))
                continue
            matches = self._listing(folder).get(_fold(part), [])
            if len(matches) > 1 and part not in matches:
                choices = " or ".join(f'"{match}"' for match in matches)
                raise refusal(f'"{part}" could be {choices}', "Write the name in its exact case.")
            folder = folder / (matches[0] if len(matches) == 1 else part)
            if not matches and not os.path.exists(folder):  # noqa: PTH110 (never raises)
                return None
        return folder

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            try:
                names = sorted(entry.name for entry in folder.iterdir())
            except (OSError, ValueError):
                names = []
            for name in names:
                listing.setdefault(_fold(name), []).append(name)
        return self._listings[folder]

    def _advice(self, name: str, place: Place) -> str:
        path = PureWindowsPath(name)
        folder = None if path.anchor else self._walk(place.folder, path.parts[:-1])
        names = [same[0] for same in self._listing(folder).values()] if folder else []
        near = suggest(path.name, names[:2000])
        if near.startswith("Did you mean"):
            return near
        return f'Copy it to the model, or correct the path, which starts from "{place.folder}".'


def _fold(name: str) -> str:
    # macOS stores an accent apart from its letter.
    return unicodedata.normalize("NFC", name).casefold()


def _about(path: Path, error: InputError) -> InputError:
    return refusal(f'"{path}": {error.problems[0].message}', error.problems[0].fix)


def script_text(data: bytes, file: str) -> str:
    """A model's text, without the stray NUL characters that some exporters leave in it."""
    try:
        return decode(data, file=file)
    except InputError:
        # Wide or binary text has many to a line.
        if not 0 < len(re.findall(rb"\x00+", data)) <= 2 * (data.count(b"\n") + 1):
            raise
    text = decode(data.replace(b"\x00", b""), file=file)
    for number, line in enumerate(data.splitlines(), start=1):
        if re.search(rb"[\w.]\x00+[\w.]", re.split(rb"!|//", line)[0]):
            message = f"line {number} has a NUL character inside a word or number"
            raise InputError(Problem(message, "Type that line again.", file))
    return text
