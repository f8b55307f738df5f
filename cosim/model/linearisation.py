"""A solved day, and how it would change with power injected at some buses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Floats, Ints
from cosim.model.runs import DayRun


class Sensitivity(NamedTuple):
    """Some quantities of a solved day, one in each row, with their slopes at each site."""

    step: Ints
    """The step that each row belongs to."""
    where: tuple[str, ...]
    """The place that each row belongs to, such as a voltage point or an element."""
    value: Floats
    """Each row's value in the solved day."""
    per_kw: Floats
    """The change in each row for one more kW injected at each site, rows × sites."""
    per_kvar: Floats
    """The change in each row for one more kvar injected at each site, rows × sites."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A solved day, and how it would change if power were injected at some buses.

    The values come from the solver that is solving the day, which is OpenDSS unless a year or a
    search is being screened. The slopes assume that taps and capacitors stay where they are.
    """

    run: DayRun
    """The solved day."""
    sites: tuple[str, ...]
    """The buses at which power may be injected, in the order of the slopes' columns."""
    quantities: Mapping[str, Sensitivity]
    """Each quantity's values and slopes, by its name.

    `loss_kw`, `grid_kw` and `phase_a_kw` to `phase_c_kw` have one row per step. `v_min_pu`,
    `v_max_pu`, `line_loading` and `transformer_loading` have rows for the few places that are
    nearest to that limit at each step. With up to 40 sites, the loadings also have rows for the
    conductors and windings that power at the sites would fill first. Under the limit `"rating"`, a
    loading is a share of what its element is allowed that day, so its bound is one.
    """
    loss_curvature: NDArray[np.float32]
    """A matrix M, sites × sites, for the part of the loss that the slope misses.

    Changes p in kW (or kvar) at the sites add a further pᵀ·M·p kW of loss. [1/kW]
    """
    sideways: Mapping[str, Sensitivity] = field(default_factory=dict)
    """For each row of a loading, the part of the flow at right angles to the present flow.

    It is zero in the solved day. After a change of power, the loading is √(row² + sideways²).
    """
    keeps_limits: bool = False
    """Whether the solved day breaks no limit."""
