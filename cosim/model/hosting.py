"""The `[hosting]` table."""

from __future__ import annotations

import datetime as dt

from pydantic import Field

from cosim.model.settings import Options


class HostingSettings(Options):
    """What `cosim hosting --map` asks of a unit, beside `[limits]`."""

    voltage_change_pu: float = Field(
        0.03,
        gt=0,
        le=1,
        description="The most by which any voltage may change when the unit trips, with the"
        " controls held.",
    )
    year: int | None = Field(
        None,
        ge=0,
        description="Under growth, the year to map. By default it is that of the plan's last"
        " purchase, or else 0.",
    )
    add_days: tuple[dt.date, ...] = Field(
        (), description="Dates to map as well, such as the day on which a large customer peaks."
    )
