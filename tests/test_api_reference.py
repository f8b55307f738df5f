"""The API reference, held to the public names and their docstrings."""

import inspect
import re
import runpy

import pytest

import cosim
from support import ROOT

TOOL = runpy.run_path(str(ROOT / "tools" / "api_reference.py"))
PAGE = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")


def test_the_page_is_current_and_the_docstrings_are_complete():
    page, gaps = TOOL["build"]()
    assert gaps == []
    assert page == PAGE, "run python tools/make_reference.py"


def test_every_public_name_and_member_is_on_the_page():
    """The page comes from the source text. This asks the live objects instead."""
    sections = dict(re.findall(r"^### (\w+)\n(.*?)(?=^### |\Z)", PAGE, re.MULTILINE | re.DOTALL))
    assert set(cosim.__all__) - set(sections) == set()
    missing = []
    for name in cosim.__all__:
        for kind in getattr(getattr(cosim, name), "__mro__", ()):
            if kind.__module__.startswith("cosim."):
                # A private base class has its members listed under the public one.
                section = sections.get(kind.__name__) or sections[name]
                members = {*vars(kind), *inspect.get_annotations(kind)} - set(dir(cosim.Options))
                members = {m for m in members if f"cosim.{name}.{m}" not in TOOL["INTERNAL"]}
                missing += [
                    f"{kind.__name__}.{member}"
                    for member in members
                    if not member.startswith("_") and not re.search(rf"[`. ]{member}[`(,]", section)
                ]
    assert missing == []


def half_told(told: float, untold: float) -> float:
    """A function.

    Parameters
    ----------
    told, renamed : float
        These have a meaning.
    """


class Untold:
    """A class."""

    size: int

    def __init__(self) -> None:
        self.kept = 1

    @property
    def area(self) -> int: ...

    def grow(self) -> None: ...


@pytest.mark.parametrize(
    ("thing", "gaps"),
    [
        (half_told, ["describe the parameter untold", "no parameter renamed", "what it returns"]),
        (Untold, ["size: describe", "area: describe", "kept: describe", "grow: describe"]),
    ],
)
def test_a_gap_in_a_docstring_is_named(thing, gaps):
    reference = TOOL["Reference"]()
    reference.add(thing)
    assert all(gap in found for gap, found in zip(gaps, reference.gaps, strict=True))
