"""The process that speaks HELICS. It takes pickled calls on stdin, and answers on stdout."""

from __future__ import annotations

import os
import pickle
import queue
import sys
import threading
from collections.abc import Mapping
from typing import IO, Any

Signal = float | str | list[float]
_FAILED = 1
"""The code that the federation is given when cosim stops it."""


class Member:
    """One value federate."""

    def __init__(self) -> None:
        import helics

        self._helics = helics

    def ready(self) -> None:
        """An answer shows that the library has loaded."""

    def join(self, name: str, core_type: str, broker: str, core_init: str) -> None:
        helics = self._helics
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, core_type)
        helics.helicsFederateInfoSetCoreInitString(info, core_init)
        if broker:
            helics.helicsFederateInfoSetBroker(info, broker)
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        self._federate = helics.helicsCreateValueFederate(name, info)
        self._core = helics.helicsFederateGetCore(self._federate)

    def begin(
        self, inputs: Mapping[str, str], outputs: Mapping[str, tuple[Signal, str]]
    ) -> list[str]:
        """Register these, each with its unit. Returns the inputs that something feeds."""
        helics, federate = self._helics, self._federate
        types = {float: "double", str: "string", list: "vector"}
        self._outputs = {
            key: helics.helicsFederateRegisterTypePublication(
                federate, key, types[type(value)], unit
            )
            for key, (value, unit) in outputs.items()
        }
        # An input of the type "double" would refuse a publication of the type "int".
        every = {
            key: helics.helicsFederateRegisterTypeInput(federate, key, "any", unit)
            for key, unit in inputs.items()
        }
        helics.helicsFederateEnterInitializingMode(federate)
        self._publish({key: value for key, (value, _) in outputs.items()})
        helics.helicsFederateEnterExecutingMode(federate)
        feeds = helics.HELICS_HANDLE_OPTION_CONNECTIONS
        self._inputs = {
            k: one for k, one in every.items() if helics.helicsInputGetOption(one, feeds)
        }
        return list(self._inputs)

    def exchange(self, outputs: Mapping[str, Signal], seconds: float) -> dict[str, float]:
        """Publish, and go on to a time. Returns the inputs that have changed by then."""
        helics = self._helics
        self._publish(outputs)
        granted = helics.helicsFederateRequestTime(self._federate, seconds)
        # A core that has lost its broker may go on granting time by itself.
        if granted != seconds or not helics.helicsCoreIsConnected(self._core):
            raise ConnectionError("the broker has ended the federation")
        changed = {k: one for k, one in self._inputs.items() if helics.helicsInputIsUpdated(one)}
        return {key: self._number(key, one) for key, one in changed.items()}

    def _number(self, key: str, one: Any) -> float:
        """HELICS would make a number of anything: 0 of a word, and its length of a vector."""
        helics = self._helics
        kind = helics.helicsInputGetPublicationType(one)
        try:
            if "vector" in kind or "complex" in kind:
                raise ValueError
            if kind == "string":
                float(helics.helicsInputGetString(one))
        except ValueError:
            raise ValueError(f'"{key}" takes one number, and was given a {kind}') from None
        sent, wanted = helics.helicsInputGetInjectionUnits(one), helics.helicsInputGetUnits(one)
        if kind == "string" and sent and wanted and sent != wanted:
            raise ValueError(
                f'"{key}" is in {wanted}, and was given a string in {sent}, which HELICS does not'
                ' convert. Publish it with the type "double"'
            )
        return float(helics.helicsInputGetDouble(one))

    def leave(self, outputs: Mapping[str, Signal], error: str) -> None:
        """An error stops the other federates too, which would otherwise go on without a feeder."""
        self._publish(outputs)
        if error:
            self._helics.helicsFederateGlobalError(self._federate, _FAILED, error)
        self._helics.helicsFederateDisconnect(self._federate)
        self._helics.helicsCoreWaitForDisconnect(self._core, -1)

    def _publish(self, outputs: Mapping[str, Signal]) -> None:
        for key, value in outputs.items():
            self._outputs[key].publish(value)


def read_all(stream: IO[bytes], into: queue.SimpleQueue[Any]) -> None:
    """Queue what arrives, until the other side has gone."""
    try:
        while True:
            into.put(pickle.load(stream))
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        return


def _serve() -> None:
    answers, calls = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[Any]()
    os.dup2(2, 1)  # HELICS logs to stdout.

    def listen() -> None:
        read_all(sys.stdin.buffer, calls)
        os._exit(0)  # The parent has gone, and the main thread may be waiting in HELICS.

    member = Member()
    threading.Thread(target=listen, daemon=True).start()
    while True:
        method, arguments = calls.get()
        try:
            answer = "", getattr(member, method)(*arguments)
        except Exception as error:
            answer = str(error) or type(error).__name__, None
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
