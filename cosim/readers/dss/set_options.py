"""The options of `set` and `solve`."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from cosim.model.dss_text import Param
from cosim.model.study import Command
from cosim.readers.dss import allowlist, vocabulary
from cosim.readers.dss.builder import Builder
from cosim.readers.dss.data_files import Arrays
from cosim.readers.dss.diagnostics import Diagnostics, Place, refusal, shortened
from cosim.readers.dss.syntax import is_yes, join, number

# The other modes move no control, draw random numbers or write files.
_POWER_FLOW_MODES = ("snapshot", "daily", "yearly", "dutycycle", "time", "peakday")
# These choose among an element's shapes, so setting one is not listed as skipped.
_SHAPE_MODES = ("daily", "yearly", "dutycycle")
_TIME_OPTIONS = frozenset({"mode", "number", "stepsize", "h", "hour", "sec", "time"})
_CONTROLS = ("control", "controller", "dispatcher")


class SetOptions:
    def __init__(
        self, arrays: Arrays, diagnostics: Diagnostics, change_folder: Callable[[str, Place], None]
    ) -> None:
        self.opening: tuple[Command, ...] = ()
        """What must come before the circuit. It outlives `clear`, as in OpenDSS."""
        self.mode = "snapshot"
        """Empty in a mode whose solves are not run."""
        self._arrays = arrays
        self._diagnostics = diagnostics
        self._change_folder = change_folder
        self._frequency_hz = 60.0

    def apply(self, builder: Builder, params: Iterable[Param], place: Place, listed: bool) -> None:
        """Keep the options that shape the circuit. `listed`: the line is among the skipped."""
        kept, dropped = [], []
        for param in vocabulary.options().label(params):
            if param.name in allowlist.KEPT_OPTIONS:
                kept.append(self._arrays.inline(param, place))
                self._prepare(builder, param, place)
            elif param.name == "datapath":
                self._change_folder(param.value, place)
            elif param.name == "defaultbasefrequency":
                self._set_frequency(builder, param, place)
            elif param.name in ("element", "object"):
                builder.element([param], bare=True)
            else:
                if param.name in _TIME_OPTIONS:
                    self._time(builder, param, place)
                if not (param.name == "mode" and self.mode in _SHAPE_MODES and builder.has_circuit):
                    dropped.append(param)
        if kept:
            builder.add(place, join("set", kept))
        if dropped and not listed:
            self._diagnostics.skip(place, join("set", dropped))

    def _prepare(self, builder: Builder, param: Param, place: Place) -> None:
        if param.name == "allowduplicates":
            builder.allow_duplicates = is_yes(param.value)
        elif param.name == "keeplist":
            builder.add(place, *allowlist.BUS_LIST)

    def solve(self, builder: Builder, params: Iterable[Param], place: Place) -> bool:
        """Record a `solve`, unless it could move nothing. Returns whether it was recorded."""
        self.apply(builder, params, place, listed=True)
        controlled = any(
            names and kind.endswith(_CONTROLS) for kind, names in builder.names.items()
        )
        if controlled and self.mode:
            builder.add_solve(place, "solve")
        return bool(controlled and self.mode)

    def _time(self, builder: Builder, param: Param, place: Place) -> None:
        """The study has its own mode and clock, so the model's serve only its own solves."""
        if param.name == "mode":
            word = param.value.lower()
            self.mode = next((m for m in _POWER_FLOW_MODES if m[:3].startswith(word[:3])), "")
            param = Param("mode", self.mode)
        if param.value and builder.has_circuit:
            builder.add_solve(place, join("set", [param]))

    def _set_frequency(self, builder: Builder, param: Param, place: Place) -> None:
        hertz = number(param.value)
        if hertz is None or hertz <= 0:
            raise refusal(f'"{shortened(param.value)}" is not a frequency', "Write 50 or 60.")
        if builder.has_circuit and hertz != self._frequency_hz:
            # Left where it is, the source keeps the old frequency and the circuit is dead.
            message = f"the base frequency of {hertz:g} Hz is applied to the whole circuit"
            self._diagnostics.warn(place, message, "Move this line before `new circuit`.")
        self.opening, self._frequency_hz = (place.command(join("set", [param])),), hertz
