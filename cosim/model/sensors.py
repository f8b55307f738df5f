"""What a feedback controller measures, and how each reading moves with power."""

from __future__ import annotations

from typing import NamedTuple

from cosim.model.arrays import Complexes, Floats, Ints


class Reading(NamedTuple):
    """What the meters show within a step, with the batteries as they are now."""

    step: int
    """The number of the step, from 0."""
    soc: Floats
    """Each battery's state of charge as the step began. [0 to 1]"""
    battery_kw: Floats
    """Each battery's power. Discharge is positive. [kW]"""
    battery_kvar: Floats
    """Each battery's reactive power. [kvar]"""
    grid_kw: float
    """The import. [kW]"""
    grid_kvar: float
    """The reactive import. [kvar]"""
    phase_kw: Floats
    """The import on each of the three phases. [kW]"""
    v_pu: Floats
    """The voltages of the watched buses in turn, each in the order of `Feeder.points_at`. [pu]"""
    loading: Floats
    """The loading of each watched element, as a share of its rating."""
    flow_kva: Complexes
    """The power into each watched element's first terminal, as kW + j kvar."""


class Gains(NamedTuple):
    """How the readings move, in a network without load whose taps stay where they are."""

    pu_per_kva: Complexes
    """Points × batteries. The real part is per kW, and the imaginary part per kvar."""
    flow_per_kw: Floats
    """Elements × batteries."""
    profiles: tuple[str, ...]
    """Those that loads and generators follow."""
    pu_per_profile: Floats
    """Points × profiles: what one unit of each adds, once the regulators have acted."""
    kva_per_profile: Complexes
    """Elements × profiles."""
    kvar_shares: Floats
    """The share of the loads' kvar that each battery would supply for the least loss."""
    resistance: Floats
    """Batteries × batteries. Their powers `kw` alone would lose `kw @ resistance @ kw`, in kW."""
    rise_per_profile: Floats
    """Batteries × profiles: the part of `pu_per_profile` that is due to kW in resistance."""
    regulated_pu: Floats
    """For each point, the set point and half the band of the regulator that feeds it, or NaN."""


class Sensors(NamedTuple):
    points: Ints
    """Indices of `Feeder.points`."""
    elements: Ints
    """Indices of `Feeder.ratings.elements`."""
