"""Follows a model's redirects and keeps the commands that build the circuit."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from cosim.errors import InputError, Problem
from cosim.model.script import Command, Script
from cosim.readers.text import decode, read_bytes

_KEPT = re.compile(r"(new|edit|more|m|set|batchedit|calcv\w*|open|close|enable|disable)\b|~|\S+=")


def read_model(master: Path, extra: Sequence[str] = (), extra_source: str = "") -> Script:
    """The commands of `master`, then `extra`."""
    commands: list[Command] = []
    skipped: list[Command] = []
    hashes: dict[str, str] = {}
    coordinates: dict[str, tuple[float, float]] = {}

    def find(folder: Path, name: str) -> Path:
        for part in name.strip("\"'()[] \t").replace("\\", "/").split("/"):
            names = {p.name.lower(): p.name for p in folder.glob("*")}
            folder = folder / names.get(part.lower(), part)
        return folder

    def text(path: Path) -> str:
        data = read_bytes(path)
        hashes[Path(os.path.relpath(path, master.parent)).as_posix()] = hashlib.sha256(
            data
        ).hexdigest()
        return decode(data, file=str(path))

    def run(lines: Sequence[str], file: str, folder: Path) -> None:
        for number, raw in enumerate(lines, 1):
            line = re.split("!|//", raw)[0].strip()
            if not line:
                continue
            verb, rest = [*line.split(None, 1), ""][:2]
            if verb.lower() in ("redirect", "compile"):
                path = find(folder, rest)
                run(text(path).split("\n"), str(path), path.parent)
            elif verb.lower() == "buscoords":
                for row in text(find(folder, rest)).split("\n"):
                    cells = re.split("!|//", row)[0].replace(",", " ").split()
                    if len(cells) >= 3:
                        coordinates[cells[0].lower()] = (float(cells[1]), float(cells[2]))
            elif verb.lower() == "clear":
                commands.clear()
            elif _KEPT.match(line.lower()):
                for found in re.finditer(r"\(file=([^)]*)\)", line):
                    values = " ".join(text(find(folder, found[1])).split())
                    line = line.replace(found[0], f"[{values}]")
                commands.append(Command(line, file, number))
            else:
                skipped.append(Command(line, file, number))

    run(text(master).split("\n"), str(master), master.parent)
    run(extra, extra_source, Path(extra_source).parent)
    if not commands:
        raise InputError(
            Problem("the model defines no circuit", "Name the master file.", str(master))
        )
    return Script(tuple(commands), tuple(skipped), coordinates, hashes)
