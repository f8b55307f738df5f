"""Where the bundled models, profiles and scenarios are."""

from pathlib import Path
from typing import Literal


def bundled(folder: Literal["dss_models", "scenarios"]) -> Path:
    """The folder inside an installed wheel, or else at the top of the checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_data" / folder
    return installed if installed.is_dir() else package.parent / folder
