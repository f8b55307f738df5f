"""Keeping a view that fails from taking the rest of its page with it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jinja2
from markupsafe import Markup

from cosim.errors import InputError

_LONGEST_REASON = 200
_NOTE = Markup('<p class="quiet missing">{} could not be drawn ({}).</p>')


class _FailedViewError(jinja2.TemplateRuntimeError):
    """A template used a view that had failed."""


def view(make: Callable[..., Any], *arguments: Any) -> Any:
    """What `make` returns; or else a value that fails the guarded block in which it is used."""
    try:
        return make(*arguments)
    except InputError:
        raise  # A damaged run folder is for the user to mend, and is refused by name.
    except Exception as error:
        return jinja2.StrictUndefined(_reported(error), exc=_FailedViewError)


def charts(make: Callable[..., Iterable[Any]], *arguments: Any) -> list[Any]:
    """As `view`, for a series. What was drawn before a failure is kept."""
    drawn: list[Any] = []
    failure = view(lambda: drawn.extend(make(*arguments)))
    return drawn if failure is None else [*drawn, failure]


def guarded(what: str, caller: Callable[[], str]) -> str:
    """For a template's `{% call guarded("The map") %}`: the block, or a note in its place."""
    try:
        return caller()
    except _FailedViewError as error:
        return _NOTE.format(what, error)
    except Exception as error:
        return _NOTE.format(what, _reported(error))


def _reported(error: Exception) -> str:
    """The reason in short. It is a warning too, since not everyone reads the whole page."""
    reason = f"{type(error).__name__}: {error}"[:_LONGEST_REASON]
    warnings.warn(f"A part of the report could not be drawn ({reason}).", stacklevel=1)
    return reason
