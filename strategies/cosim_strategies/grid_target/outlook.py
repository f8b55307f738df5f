"""From a day's forecast to what the controller looks ahead with."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats, Mask
from cosim_strategies.grid_target.energy import (
    CHARGING,
    DISCHARGING,
    EXPORTING,
    IMPORTING,
    SPREAD_FACTOR,
    Outlook,
    Store,
    reserve_kwh,
    trading_levels_kwh,
)
from cosim_strategies.grid_target.response import WORTH_MOVING, Guard

_CLEARLY_KW = 1e3
"""A flow that is surely an import, or an export."""
_TIE = 1e-3
"""Of the dearest price. Among equal prices it charges at low import, and discharges at high."""
_SOONER = 1e-4
"""Of the dearest price, for each day. Charge that is put off may be missed."""
_MUST = 10.0
"""Times the dearest price."""
_SHARES_OF_POWER = np.linspace(-1, 1, 21)


class Charge(NamedTuple):
    """A demand charge, as today sees it."""

    during: Mask
    paid_kw: float
    window_steps: int


class Need(NamedTuple):
    """One side of a limit. The batteries' effect must come to `amount` at each step."""

    amount: Floats
    per_kw: Floats
    per_kvar: Floats


def charges_of(forecast: cosim.Forecast) -> list[Charge]:
    """The dearest first. Tiers and ratchets on the same hours are one, from the lowest peak."""
    found: dict[bytes, Charge] = {}
    prices: dict[bytes, float] = {}
    for charge in forecast.peak_charges:
        for share, during in charge.parts:
            key, own = during.tobytes(), Charge(during, charge.above_kw / share, charge.window_steps)
            found[key] = min(found.get(key, own), own, key=lambda one: one.paid_kw)
            prices[key] = prices.get(key, 0.0) + share * charge.price_per_kw
    return [found[key] for key in sorted(found, key=lambda key: -prices[key])]


def outlook_of(
    forecast: cosim.Forecast,
    guard: Guard,
    charges: list[Charge],
    needs: list[Need],
    wear_cost_per_kwh: float,
) -> Outlook:
    hours, days = forecast.step_hours, 2 if forecast.study.carry_soc else 1
    stores = [
        Store(
            b.kw,
            (b.soc_max - b.soc_min) * b.kwh,
            hours * b.charge_efficiency,
            hours / b.discharge_efficiency,
        )
        for b in forecast.batteries
    ]
    table = np.array(stores, dtype=np.float64)
    stores = [Store(*row) for row in table.tolist()]
    together = Store(*table[:, :2].sum(axis=0), *np.average(table[:, 2:], 0, table[:, 0]))
    # Tomorrow is taken to be like today.
    members_kw = np.tile(forecast.member_grid_kw, days)
    billed = np.array([charge.during for charge in charges], dtype=bool).reshape(-1, forecast.steps)
    most_kw = np.full(forecast.steps, guard.most_import_kw)
    for charge in charges:
        least_peak_kw = forecast.grid_kw[charge.during].max() - together.kw
        most_kw[charge.during] = most_kw[charge.during].clip(max=max(charge.paid_kw, least_peak_kw))
    room_share = np.clip((most_kw - forecast.grid_kw) / together.kw, 0, 1)
    windows_kwh = _windows_kwh(stores, guard, needs, room_share, days)
    trading_kwh = _trading_kwh(forecast, stores, guard, room_share, days, wear_cost_per_kwh)
    billed = np.tile(billed, days)
    return Outlook(
        hours, table, together, members_kw, billed, guard.most_import_kw, windows_kwh, trading_kwh
    )


def stored_kwh(forecast: cosim.Forecast, soc: Floats) -> Floats:
    batteries = forecast.batteries
    return np.asarray((soc - [b.soc_min for b in batteries]) * [b.kwh for b in batteries])


def extremes(members: Floats, caution: float) -> tuple[Floats, Floats]:
    """The lowest and highest that a reading may go from where it is at midnight.

    The last two axes are the members and the steps.
    """
    swings = (members - members[..., :1]) * (1 + caution)
    middle = swings.mean(axis=-2)
    low, high = swings.min(axis=-2) - middle, swings.max(axis=-2) - middle
    return middle + SPREAD_FACTOR * low, middle + SPREAD_FACTOR * high


def needs_of(
    guard: Guard,
    midnight: cosim.Reading,
    grid_kw: tuple[Floats, Floats],
    v_pu: tuple[Floats, Floats],
    flow_kw: tuple[Floats, Floats],
    flow_kvar: tuple[Floats, Floats],
) -> Iterator[Need]:
    """`midnight` is read with the batteries idle, and each pair is from `extremes`."""
    ones = np.ones(len(guard.kva))
    yield Need(midnight.grid_kw + grid_kw[1] - guard.most_import_kw, ones, 0 * ones)
    if not guard.may_export:
        yield Need(-midnight.grid_kw - grid_kw[0], -ones, 0 * ones)
    for phase_kw, shares in zip(midnight.phase_kw, guard.phase_shares, strict=False):
        yield Need(-phase_kw - grid_kw[0] / len(guard.phase_shares), -shares, 0 * ones)
    for n, now_pu in enumerate(midnight.v_pu):
        per_kw, per_kvar = guard.pu_per_kw[n], guard.pu_per_kvar[n] * guard.kvar_allowed
        yield Need(guard.low_pu - now_pu - v_pu[0][n], per_kw, per_kvar)
        yield Need(now_pu + v_pu[1][n] - guard.high_pu, -per_kw, -per_kvar)
    for n, (flow, rated_kva) in enumerate(zip(midnight.flow_kva, guard.rated_kva, strict=True)):
        # Uneven phases and a low voltage take up some of the rating.
        most_kva = guard.allowed[n] * rated_kva - max(midnight.loading[n] * rated_kva - abs(flow), 0)
        kvar = np.maximum(*(np.abs(flow.imag + own[n]) for own in flow_kvar))
        most_kw = np.sqrt(np.maximum(most_kva**2 - kvar**2, 0))
        yield Need(flow.real + flow_kw[1][n] - most_kw, -guard.flow_per_kw[n], 0 * ones)
        yield Need(-flow.real - flow_kw[0][n] - most_kw, guard.flow_per_kw[n], 0 * ones)


def _windows_kwh(
    stores: list[Store], guard: Guard, needs: list[Need], room_share: Floats, days: int
) -> Floats:
    """Each limit is taken to move all the batteries that help it by one share of their power."""
    kw = np.array([store.kw for store in stores])
    spare_kvar = np.sqrt(np.maximum(guard.kva**2 - np.outer(_SHARES_OF_POWER, kw) ** 2, 0))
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
    for store, window, needed in zip(stores, windows, shares.swapaxes(0, 1), strict=True):
        needed_kw = np.tile(needed, days) * store.kw
        # Room is a reserve too, of a store that discharging fills.
        emptiness = Store(store.kw, store.kwh, store.drawn_per_kw, store.stored_per_kw)
        least_kwh = reserve_kwh(store, needed_kw[DISCHARGING])
        room_kwh = reserve_kwh(emptiness, needed_kw[CHARGING])
        both = np.maximum((least_kwh + room_kwh) / store.kwh, 1)
        window[:] = least_kwh / both, store.kwh - room_kwh / both
    return windows


def _trading_kwh(
    forecast: cosim.Forecast,
    stores: list[Store],
    guard: Guard,
    room_share: Floats,
    days: int,
    wear_cost_per_kwh: float,
) -> Floats:
    prices = _prices(forecast)
    scale = float(np.abs(prices).max()) or 1.0
    prices[:, DISCHARGING] -= wear_cost_per_kwh * forecast.step_hours
    prices += (_TIE * scale * forecast.grid_kw / (np.abs(forecast.grid_kw).max() + 1))[:, None, None]
    flow_share = forecast.grid_kw / sum(store.kw for store in stores)
    shares = np.zeros(prices.shape)
    shares[:, CHARGING, EXPORTING] = np.clip(-flow_share, 0, 1)
    shares[:, CHARGING, IMPORTING] = np.maximum(room_share - shares[:, CHARGING, EXPORTING], 0)
    shares[:, DISCHARGING, IMPORTING] = np.clip(flow_share, 0, 1)
    shares[:, DISCHARGING, EXPORTING] = (1 - shares[:, DISCHARGING, IMPORTING]) * guard.may_export
    prices, shares = (np.tile(own, (days, 1, 1)) for own in (prices, shares))
    prices[:, CHARGING] += (_SOONER * scale * np.arange(len(prices)) / forecast.steps)[:, None]
    found = []
    for store, start_kwh in zip(stores, stored_kwh(forecast, forecast.soc_start), strict=True):
        # A day that stands for many like it must end as it began.
        last = float(np.clip(start_kwh, 0, store.kwh)), _MUST * scale / store.stored_per_kw
        if days > 1:
            cheapest = prices[:, CHARGING, IMPORTING].min() + _TIE * scale
            last = store.kwh, cheapest / store.stored_per_kw
        found.append(trading_levels_kwh(store, prices, shares * store.kw, *last))
    return np.array(found)


def _prices(forecast: cosim.Forecast) -> Floats:
    """What a kW through each step costs or earns, laid out as `trading_levels_kwh` takes it."""
    prices, ones = np.zeros((forecast.steps, 2, 2)), np.ones(forecast.steps)
    for side, kw in ((IMPORTING, _CLEARLY_KW), (EXPORTING, -_CLEARLY_KW)):
        flows = {"grid_kw": kw * ones, "phase_kw": np.outer([kw / 3] * 3, ones)}
        value = replace(forecast, peak_charges=(), ceiling_kw=np.inf * ones, **flows).value()
        idle = value.flows()
        prices[:, CHARGING, side] = value.slope(idle, battery_kw=-1)
        prices[:, DISCHARGING, side] = -value.slope(idle, battery_kw=1)
    return prices
