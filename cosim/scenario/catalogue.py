"""Feeders known by name: the bundled ones, and third-party ones that are downloaded once."""

from __future__ import annotations

import hashlib
import logging
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from cosim.errors import InputError, Problem, suggest
from cosim.files import bundled

_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Entry:
    name: str
    description: str
    master: str
    """The master file, relative to a folder of models."""
    url: str = ""
    files: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The SHA-256 of each file to download, by its path under `url`."""

    @property
    def bundled(self) -> bool:
        return not self.files


def entries() -> dict[str, Entry]:
    """Every model in the catalogue, by name."""
    return dict(_read(bundled("dss_models") / "catalogue.toml"))


def find(name: str) -> Path | None:
    """The master file, if the model is in the catalogue and on this machine. Never downloads."""
    entry = entries().get(name)
    if entry is None:
        return None
    if entry.bundled:
        return bundled("dss_models") / entry.master
    # The user's own copies are taken as they are: each OpenDSS release ships its own revision.
    for folder in _search_folders():
        if _is_file(folder / entry.master):
            return (folder / entry.master).absolute()
    return None if _not_cached(entry) else cache_folder() / entry.master


def locate(name: str) -> Path:
    """The master file of a model, downloaded first if it isn't on this machine."""
    known = entries()
    if name not in known:
        raise InputError(Problem(f'there is no model "{name}"', suggest(name, known)))
    return find(name) or _download(known[name])


def cache_folder() -> Path:
    """Where downloads are kept: COSIM_CACHE, or else the user's cache folder."""
    if chosen := os.environ.get("COSIM_CACHE"):
        return Path(chosen).expanduser().absolute()
    import pooch

    return Path(pooch.os_cache("cosim"))


@cache
def _read(path: Path) -> dict[str, Entry]:
    table = tomllib.loads(path.read_text(encoding="utf-8"))
    return {name: Entry(name, url=table["url"], **row) for name, row in table["models"].items()}


def _search_folders() -> list[Path]:
    listed = os.environ.get("COSIM_MODEL_PATH", "").split(os.pathsep)
    folders = [Path(item.strip('"')).expanduser() for item in listed if item]
    roots = [
        Path(os.environ[variable])
        for variable in ("PROGRAMFILES", "PROGRAMFILES(X86)")
        if os.environ.get(variable)
    ]
    if drive := os.environ.get("SYSTEMDRIVE"):
        roots.append(Path(drive + os.sep))
    return folders + [root / "OpenDSS" / "IEEETestCases" for root in roots]


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a folder on the way that can't be entered
        return False


def _not_cached(entry: Entry) -> list[str]:
    """The model's files that the cache lacks, or holds with other content."""
    folder = cache_folder()

    def sha256(file: str) -> str | None:
        try:
            return hashlib.sha256((folder / file).read_bytes()).hexdigest()
        except OSError:
            return None

    return [file for file, expected in entry.files.items() if sha256(file) != expected]


def _download(entry: Entry) -> Path:
    import pooch

    url = (os.environ.get("COSIM_MODEL_URL") or entry.url).rstrip("/") + "/"
    folder = cache_folder()
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # or it prints a line for each of a hundred files
    try:
        for file in _not_cached(entry):
            target = folder / file
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                pooch.retrieve(
                    url + file,
                    f"sha256:{entry.files[file]}",
                    fname=target.name,
                    path=target.parent,
                    downloader=downloader,
                )
            except (OSError, ValueError) as error:
                raise InputError(_failure(entry, url, file, error)) from error
    finally:
        logger.setLevel(level)
    return folder / entry.master


def _failure(entry: Entry, url: str, file: str, error: OSError | ValueError) -> Problem:
    # Network errors are OSErrors too, but only those of the file system name a file.
    if isinstance(error, OSError) and error.filename:
        return Problem(
            f'the model "{entry.name}" can\'t be saved in "{cache_folder()}" ({error.strerror})',
            "Set COSIM_CACHE to a folder that you can write to.",
        )
    if not isinstance(error, OSError):
        cause = f"{file} arrived with the wrong SHA-256"
    elif (response := getattr(error, "response", None)) is not None:
        cause = f"the server answered {response.status_code} for {file}"
    else:
        cause = f"{type(error).__name__} on {file}"
    top = entry.master.partition("/")[0]
    return Problem(
        f'the model "{entry.name}" is not on this machine, and its download failed ({cause})',
        f'Copy the folder "{top}" from {url} or from the IEEETestCases folder of OpenDSS into any '
        f"folder DIR, so that {Path('DIR', entry.master)} exists, and set the environment variable "
        "COSIM_MODEL_PATH to DIR.",
    )
