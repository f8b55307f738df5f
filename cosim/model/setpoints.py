"""What a dispatcher or an outside controller asks for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from numpy.typing import ArrayLike

from cosim.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a day-ahead dispatcher asks for in every step of a day."""

    kw: Floats
    """Each battery's power, batteries × steps. Discharge is positive. [kW]"""
    kvar: Floats | None = None
    """Each battery's reactive power, batteries × steps. Positive raises the voltage. [kvar]"""
    soc_start: Floats | None = None
    """The state of charge at which each battery should start the day.

    It is used only if `Forecast.free_start` is true. [0 to 1]
    """
    generator_cap_kw: Floats | None = None
    """The most that each of `Forecast.generators` may deliver, generators × steps.

    Infinity means no cap. [kW]
    """
    generator_kvar: Floats | None = None
    """Each generator's reactive power, generators × steps.

    NaN leaves the inverter to its own control. [kvar]
    """


class Default(Enum):
    """Stands for `kw` left out. None can't, as it is what a function without `return` gives."""

    IDLE = "idle"


@dataclass(frozen=True, eq=False)
class Setpoints:
    """What a controller asks for in one step.

    Every request lasts for that step alone, and is clipped to what the equipment can do.

    Parameters
    ----------
    kw : array or mapping, optional
        Battery power in kW, positive when discharging: one value for each battery, or for some by
        name. A battery without a value idles.
    kvar : array or mapping, optional
        The batteries' reactive power in kvar. Positive raises the voltage.
    generator_cap_kw : array or mapping, optional
        The most that PV and wind may deliver, in kW: one value for each of
        `State.generator_names`, or for some by name.
    generator_kvar : array or mapping, optional
        Their reactive power in kvar, in place of what their inverters would choose.
    tap_pu : mapping, optional
        By transformer, the tap in pu, which is rounded to the nearest position. It is that of the
        regulated winding, or else of the second one. The transformer's regulator control does
        not act in this step. Afterwards the tap stays until that control or a setpoint moves it.
    capacitor_steps : mapping, optional
        By capacitor, how many steps are in service: 0 or 1 for a plain bank. Its control does
        not act in this step. Afterwards the bank stays until its control or a setpoint switches it.
    source_pu : float or mapping, optional
        The voltage of every source, or of some by name, in pu of the source's own base and from
        0.5 to 1.5. Without it, a source has the voltage that the model gives it.
    """

    kw: ArrayLike | Mapping[str, float] | Default = Default.IDLE
    kvar: ArrayLike | Mapping[str, float] | None = None
    generator_cap_kw: ArrayLike | Mapping[str, float] | None = None
    generator_kvar: ArrayLike | Mapping[str, float] | None = None
    tap_pu: Mapping[str, float] | None = None
    capacitor_steps: Mapping[str, float] | None = None
    source_pu: float | Mapping[str, float] | None = None
