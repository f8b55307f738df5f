"""The options of `set` and `solve`."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from cosim.model.script import Command
from cosim.readers.dss import policy, vocabulary
from cosim.readers.dss.arrays import Arrays
from cosim.readers.dss.builder import Builder
from cosim.readers.dss.notes import Notes, Place, refusal, short
from cosim.readers.dss.syntax import Param, is_yes, join, number


class Options:
    def __init__(
        self, arrays: Arrays, notes: Notes, change_folder: Callable[[str, Place], None]
    ) -> None:
        self.opening: tuple[Command, ...] = ()
        """What must come before the circuit. It outlives `clear`, as in OpenDSS."""
        self.solved = False
        self._arrays = arrays
        self._notes = notes
        self._change_folder = change_folder
        self._frequency_hz = 60.0

    def apply(self, builder: Builder, params: Iterable[Param], place: Place, listed: bool) -> None:
        """Keep the options that shape the circuit. `listed`: the line is among the skipped."""
        kept, dropped = [], []
        for param in vocabulary.options().label(params):
            if param.name in policy.KEPT_OPTIONS:
                kept.append(self._arrays.inline(param, place))
                self._prepare(builder, param, place)
            elif param.name == "datapath":
                self._change_folder(param.value, place)
            elif param.name == "defaultbasefrequency":
                self._set_frequency(builder, param, place)
            elif param.name in ("element", "object"):
                builder.element([param], bare=True)
            else:
                dropped.append(param)
        if kept:
            builder.add(place, join("set", kept))
        if dropped and not listed:
            self._notes.skip(place, join("set", dropped))

    def _prepare(self, builder: Builder, param: Param, place: Place) -> None:
        if param.name == "allowduplicates":
            builder.allow_duplicates = is_yes(param.value)
        elif param.name == "keeplist":
            builder.add(place, *policy.BUS_LIST)
        elif (
            (param.name, param.value.lower()) == ("controlmode", "off")
            and self.solved
            and (builder.names["regcontrol"] or builder.names["capcontrol"])
        ):
            message = "the solve before this line is skipped, so it moves no tap or capacitor"
            self._notes.warn(place, message, "To hold them at solved positions, set those here.")

    def _set_frequency(self, builder: Builder, param: Param, place: Place) -> None:
        hertz = number(param.value)
        if hertz is None or hertz <= 0:
            raise refusal(f'"{short(param.value)}" is not a frequency', "Write 50 or 60.")
        if builder.has_circuit and hertz != self._frequency_hz:
            # Left where it is, the source keeps the old frequency and the circuit is dead.
            message = f"the base frequency of {hertz:g} Hz is applied to the whole circuit"
            self._notes.warn(place, message, "Move this line before `new circuit`.")
        self.opening, self._frequency_hz = (place.command(join("set", [param])),), hertz
