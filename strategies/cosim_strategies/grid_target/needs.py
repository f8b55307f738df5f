"""The energy and the room that the batteries keep for the feeder's limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats
from cosim_strategies.grid_target.energy import (
    CHARGING,
    DISCHARGING,
    SPREAD_FACTOR,
    Store,
    reserve_kwh,
)
from cosim_strategies.grid_target.response import WORTH_MOVING, Guard

if TYPE_CHECKING:
    from cosim.model.sensors import Gains

SHIFT_HOURS = 4
"""Times `caution`, how much earlier or later a need may come."""
_SHARES_OF_POWER = np.linspace(-1, 1, 21)


class Need(NamedTuple):
    """One side of a limit. The batteries' effect must come to `amount` at each step."""

    amount: Floats
    per_kw: Floats
    per_kvar: Floats


def needs_of(
    forecast: cosim.Forecast, guard: Guard, midnight: cosim.Reading, gains: Gains, caution: float
) -> list[Need]:
    """`midnight` is read with the batteries idle."""
    needs = list(_on_time(forecast, guard, midnight, gains, caution))
    if not (shift := int(caution * SHIFT_HOURS / forecast.step_hours)):
        return needs
    near = np.add.outer(np.arange(forecast.steps), np.arange(-shift, shift + 1)) % forecast.steps
    return [need._replace(amount=need.amount[near].max(axis=1)) for need in needs]


def _on_time(
    forecast: cosim.Forecast,
    guard: Guard,
    midnight: cosim.Reading,
    gains: Gains,
    caution: float,
) -> Iterator[Need]:
    """From midnight on, the sensors are taken to move with the profiles."""

    def spread(off: Floats) -> tuple[Floats, Floats]:
        wider = off * SPREAD_FACTOR * (1 + caution)
        return wider.min(axis=-2), wider.max(axis=-2)

    ones, none = np.ones(len(guard.kva)), np.zeros(len(guard.kva))
    less_kw, more_kw = spread(forecast.member_grid_kw - forecast.grid_kw)
    yield Need(forecast.grid_kw + more_kw - guard.most_import_kw + guard.slack_kw, ones, none)
    if not guard.may_export:
        yield Need(guard.slack_kw - forecast.grid_kw - less_kw, -ones, none)
    for phase_kw, shares in zip(forecast.phase_kw, guard.phase_shares, strict=False):
        yield Need(guard.slack_kw - phase_kw - less_kw / len(guard.phase_shares), -shares, none)

    shape = len(gains.profiles), *forecast.member_grid_kw.shape
    middles = np.reshape([forecast.profiles[name] for name in gains.profiles], shape[::2])
    offs = np.reshape([forecast.members[name] for name in gains.profiles], shape) - middles[:, None]
    swings = (middles - middles[:, :1]) * (1 + caution)

    # The impedances know nothing of inverters or capacitors, but the solved forecast does.
    assert forecast.idle
    middle_pu = midnight.v_pu[:, None] + gains.pu_per_profile @ swings
    middle_pu = middle_pu.clip(forecast.idle.v_min_pu, forecast.idle.v_max_pu)
    low_pu, high_pu = middle_pu + spread(np.tensordot(gains.pu_per_profile, offs, 1))
    for n, (per_kw, per_kvar) in enumerate(zip(guard.pu_per_kw, guard.pu_per_kvar, strict=True)):
        yield Need(guard.low_pu[n] - low_pu[n], per_kw, per_kvar * guard.kvar_allowed)
        yield Need(high_pu[n] - guard.high_pu[n], -per_kw, per_kvar * guard.kvar_allowed)

    middle_kva = midnight.flow_kva[:, None] + gains.kva_per_profile @ swings
    low_kw, high_kw = middle_kva.real + spread(np.tensordot(gains.kva_per_profile.real, offs, 1))
    # Uneven phases and a low voltage take up some of the rating.
    taken_kva = np.maximum(midnight.loading * guard.rated_kva - np.abs(midnight.flow_kva), 0)
    most_kva = (guard.allowed * guard.rated_kva - taken_kva - guard.slack_kw)[:, None]
    most_kw = np.sqrt(np.maximum(most_kva**2 - middle_kva.imag**2, 0))
    for n, per_kw in enumerate(guard.flow_per_kw):
        yield Need(high_kw[n] - most_kw[n], -per_kw, none)
        yield Need(-low_kw[n] - most_kw[n], per_kw, none)


def windows_kwh(
    stores: Sequence[Store], kva: Floats, needs: Sequence[Need], room_share: Floats, days: int
) -> Floats:
    """`Outlook.windows_kwh`. `room_share` is how hard the batteries may charge at each step.

    Each limit is taken to move all the batteries that help it by one share of their power.
    """
    kw = np.array([store.kw for store in stores])
    spare_kvar = np.sqrt(np.maximum(kva**2 - np.outer(_SHARES_OF_POWER, kw) ** 2, 0))
    shares = np.full((2, len(stores), len(room_share)), -1.0)
    shares[DISCHARGING] = -room_share
    for amount, per_kw, per_kvar in needs:
        strength = np.abs(per_kw)
        if amount.max() < -strength @ kw:
            continue
        effects = _SHARES_OF_POWER * (strength @ kw) + spare_kvar @ np.abs(per_kvar)
        share = np.interp(amount, np.maximum.accumulate(effects), _SHARES_OF_POWER)
        for way, sign in ((CHARGING, -1), (DISCHARGING, 1)):
            helps = sign * per_kw > WORTH_MOVING * strength.max()
            shares[way, helps] = np.maximum(shares[way, helps], share)
    windows = np.zeros((len(stores), 2, days * len(room_share)))
    for store, window, needed in zip(
        stores, windows, np.tile(shares, days).swapaxes(0, 1), strict=True
    ):
        # Room is a reserve too, of a store that discharging fills.
        emptiness = Store(store.kw, store.kwh, store.drawn_per_kw, store.stored_per_kw)
        least_kwh = reserve_kwh(store, needed[DISCHARGING] * store.kw)
        room_kwh = reserve_kwh(emptiness, needed[CHARGING] * store.kw)
        both = np.maximum((least_kwh + room_kwh) / store.kwh, 1)
        window[:] = least_kwh / both, store.kwh - room_kwh / both
    return windows
