"""From a day's forecast to what the controller looks ahead with."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats, Mask
from cosim_strategies.grid_target.energy import (
    CHARGING,
    DISCHARGING,
    EXPORTING,
    IMPORTING,
    Outlook,
    Store,
    trading_levels_kwh,
)
from cosim_strategies.grid_target.needs import Need, windows_kwh
from cosim_strategies.grid_target.response import Guard

_CLEARLY_KW = 1e3
"""A flow that is surely an import, or an export."""
_TIE = 1e-3
"""Of the dearest price. Among equal prices it charges at low import, and discharges at high.

A trade must earn more than these ties span.
"""
_SOONER = 1e-4
"""Of the dearest price, for each day. Charge that is put off may be missed."""
_MUST = 10.0
"""Times the dearest price."""


class Charge(NamedTuple):
    """A demand charge, as today sees it."""

    during: Mask
    paid_kw: float
    window_steps: int


def charges_of(forecast: cosim.Forecast) -> list[Charge]:
    """The dearest first. Tiers and ratchets on the same hours are one, from the lowest peak."""
    found: dict[bytes, Charge] = {}
    prices: dict[bytes, float] = {}
    for charge in forecast.peak_charges:
        for share, during in charge.parts:
            key, own = (
                during.tobytes(),
                Charge(during, charge.above_kw / share, charge.window_steps),
            )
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
    windows = windows_kwh(stores, guard.kva, needs, room_share, days)
    trading_kwh = _trading_kwh(forecast, stores, guard, room_share, windows, wear_cost_per_kwh)
    billed = np.tile(billed, days)
    return Outlook(
        step_hours=hours,
        stores=table,
        empty_soc=np.array([b.soc_min for b in forecast.batteries], dtype=np.float64),
        rated_kwh=np.array([b.kwh for b in forecast.batteries], dtype=np.float64),
        together=together,
        members_kw=members_kw,
        billed=billed,
        most_import_kw=guard.most_import_kw,
        windows_kwh=windows,
        trading_kwh=trading_kwh,
    )


def _trading_kwh(
    forecast: cosim.Forecast,
    stores: list[Store],
    guard: Guard,
    room_share: Floats,
    windows: Floats,
    wear_cost_per_kwh: float,
) -> Floats:
    prices, days = _prices(forecast), windows.shape[2] // forecast.steps
    scale = float(np.abs(prices).max()) or 1.0
    prices[:, DISCHARGING] -= wear_cost_per_kwh * forecast.step_hours + 3 * _TIE * scale
    prices += (_TIE * scale * forecast.grid_kw / (np.abs(forecast.grid_kw).max() + 1))[
        :, None, None
    ]
    flow_share = forecast.grid_kw / sum(store.kw for store in stores)
    shares = np.zeros(prices.shape)
    shares[:, CHARGING, EXPORTING] = np.clip(-flow_share, 0, 1)
    shares[:, CHARGING, IMPORTING] = np.maximum(room_share - shares[:, CHARGING, EXPORTING], 0)
    shares[:, DISCHARGING, IMPORTING] = np.clip(flow_share, 0, 1)
    shares[:, DISCHARGING, EXPORTING] = (1 - shares[:, DISCHARGING, IMPORTING]) * guard.may_export
    prices, shares = (np.tile(own, (days, 1, 1)) for own in (prices, shares))
    prices[:, CHARGING] += (_SOONER * scale * np.arange(len(prices)) / forecast.steps)[:, None]
    found = []
    starts = zip(forecast.batteries, forecast.soc_start, strict=True)
    starts_kwh = [(soc - battery.soc_min) * battery.kwh for battery, soc in starts]
    for store, window, start_kwh in zip(stores, windows, starts_kwh, strict=True):
        # A day that stands for many like it must end as it began.
        last = float(np.clip(start_kwh, 0, store.kwh)), _MUST * scale / store.stored_per_kw
        if days > 1:
            cheapest = prices[:, CHARGING, IMPORTING].min() + _TIE * scale
            last = store.kwh, cheapest / store.stored_per_kw
        found.append(trading_levels_kwh(store, prices, shares * store.kw, window, *last))
    return np.array(found)


def _prices(forecast: cosim.Forecast) -> Floats:
    """What a kW through each step costs or earns, laid out as `trading_levels_kwh` takes it."""
    prices, ones = np.zeros((forecast.steps, 2, 2)), np.ones(forecast.steps)
    for side, kw in ((IMPORTING, _CLEARLY_KW), (EXPORTING, -_CLEARLY_KW)):
        flows: dict[str, Any] = {"grid_kw": kw * ones, "phase_kw": np.outer([kw / 3] * 3, ones)}
        value = replace(forecast, peak_charges=(), ceiling_kw=np.inf * ones, **flows).value()
        idle = value.flows()
        prices[:, CHARGING, side] = value.slope(idle, battery_kw=-1)
        prices[:, DISCHARGING, side] = -value.slope(idle, battery_kw=1)
    return prices
