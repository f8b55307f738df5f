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


class Needs(NamedTuple):
    """A row for each side of a limit. The batteries' effect must come to `amount` at each step."""

    amount: Floats
    per_kw: Floats
    per_kvar: Floats


def needs_of(
    forecast: cosim.Forecast, guard: Guard, midnight: cosim.Reading, gains: Gains, caution: float
) -> Needs:
    """`midnight` is read with the batteries idle."""
    parts = zip(*_on_time(forecast, guard, midnight, gains, caution), strict=True)
    needs, shift = Needs(*map(np.vstack, parts)), int(caution * SHIFT_HOURS / forecast.step_hours)
    near = np.add.outer(np.arange(forecast.steps), np.arange(-shift, shift + 1)) % forecast.steps
    return needs._replace(amount=needs.amount[:, near.T].max(axis=1))


def _on_time(
    forecast: cosim.Forecast,
    guard: Guard,
    midnight: cosim.Reading,
    gains: Gains,
    caution: float,
) -> Iterator[Needs]:
    """From midnight on, the sensors are taken to move with the profiles."""

    def spread(off: Floats) -> tuple[Floats, Floats]:
        wider = off * SPREAD_FACTOR * (1 + caution)
        return wider.min(axis=-2), wider.max(axis=-2)

    ones, none = np.ones(len(guard.kva)), np.zeros(len(guard.kva))
    less_kw, more_kw = spread(forecast.member_grid_kw - forecast.grid_kw)
    yield Needs(forecast.grid_kw + more_kw - guard.most_import_kw + guard.slack_kw, ones, none)
    if not guard.may_export:
        yield Needs(guard.slack_kw - forecast.grid_kw - less_kw, -ones, none)
    for phase_kw, shares in zip(forecast.phase_kw, guard.phase_shares, strict=False):
        yield Needs(guard.slack_kw - phase_kw - less_kw / len(guard.phase_shares), -shares, none)

    shape = len(gains.profiles), *forecast.member_grid_kw.shape
    middles = np.reshape([forecast.profiles[name] for name in gains.profiles], shape[::2])
    offs = np.reshape([forecast.members[name] for name in gains.profiles], shape) - middles[:, None]
    swings = (middles - middles[:, :1]) * (1 + caution)

    # The impedances know nothing of inverters or capacitors, but the solved forecast does.
    assert forecast.idle
    middle_pu = midnight.v_pu[:, None] + gains.pu_per_profile @ swings
    middle_pu = middle_pu.clip(forecast.idle.v_min_pu, forecast.idle.v_max_pu)
    low_pu, high_pu = middle_pu + spread(np.tensordot(gains.pu_per_profile, offs, 1))
    per_kvar = guard.pu_per_kvar * guard.kvar_allowed
    yield Needs(guard.low_pu[:, None] - low_pu, guard.pu_per_kw, per_kvar)
    yield Needs(high_pu - guard.high_pu[:, None], -guard.pu_per_kw, per_kvar)

    middle_kva = midnight.flow_kva[:, None] + gains.kva_per_profile @ swings
    low_kw, high_kw = middle_kva.real + spread(np.tensordot(gains.kva_per_profile.real, offs, 1))
    # Uneven phases and a low voltage take up some of the rating.
    taken_kva = np.maximum(midnight.loading * guard.rated_kva - np.abs(midnight.flow_kva), 0)
    most_kva = (guard.allowed * guard.rated_kva - taken_kva - guard.slack_kw)[:, None]
    most_kw = np.sqrt(np.maximum(most_kva**2 - middle_kva.imag**2, 0))
    yield Needs(high_kw - most_kw, -guard.flow_per_kw, np.zeros_like(guard.flow_per_kw))
    yield Needs(-low_kw - most_kw, guard.flow_per_kw, np.zeros_like(guard.flow_per_kw))


def windows_kwh(
    stores: Sequence[Store], kva: Floats, needs: Needs, room_share: Floats, days: int
) -> Floats:
    """`Outlook.windows_kwh`. `room_share` is how hard the batteries may charge at each step.

    Each limit is taken to move all the batteries that help it by one share of their power.
    """
    kw = np.array([store.kw for store in stores])
    spare_kvar = np.sqrt(np.maximum(kva**2 - np.outer(_SHARES_OF_POWER, kw) ** 2, 0))
    shares = np.full((2, len(stores), len(room_share)), -1.0)
    shares[DISCHARGING] = -room_share
    strength = np.abs(needs.per_kw)
    effects = np.outer(strength @ kw, _SHARES_OF_POWER) + np.abs(needs.per_kvar) @ spare_kvar.T
    curves = zip(needs.amount, np.maximum.accumulate(effects, axis=1), strict=True)
    asked = np.array([np.interp(amount, effect, _SHARES_OF_POWER) for amount, effect in curves])
    for way, sign in ((CHARGING, -1), (DISCHARGING, 1)):
        helps = sign * needs.per_kw > WORTH_MOVING * strength.max(axis=1, keepdims=True)
        for own, rows in zip(shares[way], helps.T, strict=True):
            own[:] = np.maximum(own, asked[rows].max(axis=0, initial=-1))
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
