"""Finding the bundled files, and renaming files in a way that outlasts a brief lock."""

import time
from pathlib import Path
from typing import Literal

# On Windows a virus scanner or the search index opens each new file for a moment, and no rename of
# it or its folder succeeds meanwhile. These waits add up to about two and a half seconds.
_WAITS_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.0)


def rename(source: Path, target: Path) -> None:
    """Move `source` to `target`, replacing a file there. A refusal is tried again, then raised."""
    for seconds in _WAITS_SECONDS:
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(seconds)
        else:
            return
    source.replace(target)


def bundled(folder: Literal["dss_models", "scenarios"]) -> Path:
    """The folder inside an installed wheel, or else at the top of the checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_data" / folder
    return installed if installed.is_dir() else package.parent / folder
