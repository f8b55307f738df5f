"""The settings of a smart inverter, and the curves that the standards give."""

from __future__ import annotations

import itertools
import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from cosim.model.settings import Options

Points = tuple[tuple[float, float], ...]
_Listed = Annotated[Points, Field(min_length=2, max_length=20)]

_LOWEST_PU, _HIGHEST_PU = 0.5, 1.5
_LEAST_POWER_FACTOR = 0.1
AS4777_NOMINAL_V = 230.0
_MAINS_V = 200.0, 260.0
"""On a bus of this nominal voltage to neutral, a curve that is given in volts is read in volts."""


class Curve(Options):
    """An inverter's own curves. Each is straight between its points, and flat beyond them."""

    volt_var: _Listed | None = Field(
        None, description="Pairs of voltage in pu and kvar ÷ kVA. Negative kvar is absorbed."
    )
    volt_watt: _Listed | None = Field(
        None,
        description="Pairs of a voltage in pu and the most power at that voltage, as a share"
        " of the rated kW.",
    )

    @field_validator("volt_var", "volt_watt")
    @classmethod
    def _steadies_the_voltage(cls, points: Points | None) -> Points | None:
        if not all(_LOWEST_PU <= v_pu <= _HIGHEST_PU for v_pu, _ in points or ()):
            raise ValueError("its voltages must be in pu, such as 1.05")
        if not all(abs(share) <= 1 for _, share in points or ()):
            raise ValueError("its values must be fractions of the rating, such as 0.44")
        for one, following in itertools.pairwise(points or ()):
            if following[0] <= one[0]:
                raise ValueError("its voltages must rise from each point to the next")
            if following[1] > one[1]:
                raise ValueError("its values must not rise, or it would push a high voltage higher")
        return points

    @field_validator("volt_watt")
    @classmethod
    def _draws_nothing(cls, points: Points | None) -> Points | None:
        if points and points[-1][1] < 0:
            raise ValueError("PV can't draw power, so its values must not be negative")
        return points


def _of_230_v(*points: tuple[float, float]) -> Points:
    return tuple((volts / AS4777_NOMINAL_V, share) for volts, share in points)


STANDARD_CURVES = {
    # IEEE 1547-2018, the default settings for category B.
    "ieee1547-b": Curve(
        volt_var=((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
        volt_watt=((1.06, 1.0), (1.10, 0.0)),
    ),
    # AS/NZS 4777.2:2020, region Australia A, from secondary sources.
    "as4777-a": Curve(
        volt_var=_of_230_v((207, 0.44), (220, 0.0), (240, 0.0), (258, -0.6)),
        volt_watt=_of_230_v((253, 1.0), (260, 0.2)),
    ),
}


class Inverter(Options):
    """How a generator's inverter sets its kW and kvar.

    It keeps kW² + kvar² <= kVA², and reads its curves at the mean voltage of its own phases.

    Parameters
    ----------
    control : str
        What sets the kvar, and whether a high voltage lowers the kW: "unity", "power-factor",
        "volt-var", "volt-watt" or "volt-var-watt".
    curve : str or mapping
        "ieee1547-b" (IEEE 1547-2018, category B), "as4777-a" (AS/NZS 4777.2:2020, region A), or
        `volt_var` and `volt_watt` as pairs of a voltage in pu and a share of the rating.
    power_factor : float, optional
        The power factor under "power-factor". A negative one absorbs kvar.
    kva_per_kw : float
        The inverter's rating in kVA for each kW of the unit.
    priority : str
        "var" or "watt": which is kept when both together would pass the rating.
    vars_at_night : bool
        Whether volt-var goes on while there is no power to deliver.
    """

    control: Literal["unity", "power-factor", "volt-var", "volt-watt", "volt-var-watt"] = Field(
        "unity", description="What sets the kvar, and whether a high voltage lowers the kW."
    )
    curve: Literal["ieee1547-b", "as4777-a"] | Curve = Field(
        "ieee1547-b", description="A standard's curves, or a table of `volt_var` and `volt_watt`."
    )
    power_factor: float | None = Field(
        None,
        ge=-1,
        le=1,
        description='The power factor under "power-factor". A negative one absorbs kvar.',
    )
    kva_per_kw: float = Field(
        1.1, ge=0.1, le=5, description="The inverter's rating ÷ the unit's `kw`."
    )
    priority: Literal["var", "watt"] = Field(
        "var", description="Which is kept when kW and kvar together would pass the rating."
    )
    vars_at_night: bool = Field(
        True, description="Whether volt-var goes on while there is no power to deliver."
    )

    @field_validator("curve", mode="before")
    @classmethod
    def _table_is_no_name(cls, curve: object) -> object:
        """Or a fault in the table would also be reported as an unknown name of a standard."""
        return Curve.model_validate(curve) if isinstance(curve, dict) else curve

    @field_validator("power_factor")
    @classmethod
    def _delivers_power(cls, factor: float | None) -> float | None:
        if factor is not None and abs(factor) < _LEAST_POWER_FACTOR:
            raise ValueError(f"its size must be from {_LEAST_POWER_FACTOR} to 1")
        return factor

    @model_validator(mode="after")
    def _has_what_its_control_needs(self) -> Self:
        if self.control == "power-factor" and self.power_factor is None:
            raise ValueError('"power-factor" needs a `power_factor`, such as -0.95 to absorb kvar')
        for key in ("volt_var", "volt_watt"):
            if self._uses(key) and not getattr(self, key):
                raise ValueError(f'"{self.control}" needs `{key}` points in its `curve`')
        return self

    @property
    def volt_var(self) -> Points:
        """The volt-var curve that is in force; empty if there is none."""
        return self._points("volt_var")

    @property
    def volt_watt(self) -> Points:
        """The volt-watt curve that is in force; empty if there is none."""
        return self._points("volt_watt")

    def _uses(self, key: str) -> bool:
        return self.control in (key.replace("_", "-"), "volt-var-watt")

    def _points(self, key: str) -> Points:
        curve = STANDARD_CURVES[self.curve] if isinstance(self.curve, str) else self.curve
        return (getattr(curve, key) or ()) if self._uses(key) else ()


def curves_on(inverter: Inverter, bus_kv: float, stretch: float = 1.0) -> tuple[Points, Points]:
    """Volt-var and volt-watt in the per unit of a bus, with each voltage times `stretch`."""
    nominal_v = 1000 * bus_kv / math.sqrt(3)
    if inverter.curve == "as4777-a" and _MAINS_V[0] <= nominal_v <= _MAINS_V[1]:
        stretch *= AS4777_NOMINAL_V / nominal_v

    def stretched(points: Points) -> Points:
        return tuple((v_pu * stretch, share) for v_pu, share in points)

    return stretched(inverter.volt_var), stretched(inverter.volt_watt)


def clipped(points: Points, lowest: float, highest: float) -> Points:
    """A curve held between two values, with a point wherever it passes them or zero."""
    corners = {v_pu for v_pu, _ in points}
    for (a, p), (b, q) in itertools.pairwise(points):
        passed = (level for level in (lowest, 0, highest) if min(p, q) < level < max(p, q))
        corners.update(a + (b - a) * (level - p) / (q - p) for level in passed)
    x, y = np.reshape(points, (-1, 2)).T
    return tuple((v, float(np.clip(np.interp(v, x, y), lowest, highest))) for v in sorted(corners))
