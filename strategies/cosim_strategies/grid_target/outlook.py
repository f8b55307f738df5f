"""From a day's forecast to what the controller looks ahead with."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats, Mask
from cosim_strategies.grid_target.energy import (
    CHARGING,
    DISCHARGING,
    EXPORTING,
    IMPORTING,
    PARTS,
    SPREAD_FACTOR,
    Outlook,
    Store,
    trading_levels_kwh,
)
from cosim_strategies.grid_target.needs import Needs, windows_kwh
from cosim_strategies.grid_target.response import Guard

if TYPE_CHECKING:
    from cosim.model.sensors import Gains

_CLEARLY_KW = 1e3
"""A flow that is surely an import, or an export."""
_TIE = 1e-3
"""Of the dearest price. Among equal prices it charges at low import, and discharges at high.

A trade must earn more than these ties span.
"""
_SOONER = 1e-4
"""Of the dearest price, for each day. Charge that is put off may be missed."""
_PEAK_HOURS = 2.0
"""About how long a peak lasts."""
_FARTHEST_SIGMAS = 1.9
"""How far the highest of 21 members lies from the middle, in standard deviations."""
_MUST = 10.0
"""Times the dearest price."""


class Charge(NamedTuple):
    """A demand charge, as today sees it."""

    during: Mask
    paid_kw: float
    window_steps: int
    price_per_kw: float


def charges_of(forecast: cosim.Forecast) -> list[Charge]:
    """The dearest first. Tiers and ratchets on the same hours are one, from the lowest peak."""
    found: dict[bytes, Charge] = {}
    for charge in forecast.peak_charges:
        for share, during in charge.parts:
            known = found.get(during.tobytes(), Charge(during, np.inf, charge.window_steps, 0.0))
            found[during.tobytes()] = known._replace(
                paid_kw=min(known.paid_kw, charge.above_kw / share),
                price_per_kw=known.price_per_kw + share * charge.price_per_kw,
            )
    return sorted(found.values(), key=lambda charge: -charge.price_per_kw)


def outlook_of(
    forecast: cosim.Forecast,
    gains: Gains,
    guard: Guard,
    charges: list[Charge],
    needs: Needs,
    wear_cost_per_kwh: float,
) -> Outlook:
    """Tomorrow is taken to be like today."""
    batteries, days = forecast.batteries, 2 if forecast.study.carry_soc else 1
    stores = [_store(battery, forecast.step_hours) for battery in batteries]
    table = np.array(stores)
    together = Store(*table[:, :2].sum(axis=0), *np.average(table[:, 2:], 0, table[:, 0]))
    prices, loss_prices = _prices(forecast)
    prices[:, DISCHARGING] -= wear_cost_per_kwh * forecast.step_hours
    room_share = _room_share(forecast, guard, charges, together.kw)
    windows = windows_kwh(stores, guard.kva, needs, room_share, days)
    loss_costs = _marginal_losses(forecast, gains, table[:, 0]) * loss_prices[:, None, :, None]
    shares = _offered_shares(forecast.grid_kw / together.kw, room_share, guard.may_export)
    billed = np.array([charge.during for charge in charges], dtype=bool).reshape(-1, forecast.steps)
    return Outlook(
        step_hours=forecast.step_hours,
        stores=table,
        empty_soc=np.array([battery.soc_min for battery in batteries], dtype=np.float64),
        rated_kwh=np.array([battery.kwh for battery in batteries], dtype=np.float64),
        together=together,
        members_kw=np.tile(forecast.member_grid_kw, days),
        billed=np.tile(billed, days),
        spread_factor=_spread_factor(together, charges, prices),
        most_import_kw=guard.most_import_kw,
        windows_kwh=windows,
        trading_kwh=_trading_kwh(forecast, stores, windows, prices, loss_costs, shares),
    )


def _store(battery: cosim.Battery, step_hours: float) -> Store:
    return Store(
        float(battery.kw),
        float(battery.soc_max - battery.soc_min) * battery.kwh,
        step_hours * battery.charge_efficiency,
        step_hours / battery.discharge_efficiency,
    )


def _room_share(
    forecast: cosim.Forecast, guard: Guard, charges: list[Charge], all_kw: float
) -> Floats:
    """Of their power, what the batteries can expect to charge with at each step."""
    most_kw = np.full(forecast.steps, guard.most_import_kw)
    for during, paid_kw, *_ in charges:
        least_peak_kw = max(paid_kw, forecast.grid_kw[during].max() - all_kw)
        most_kw[during] = np.minimum(most_kw[during], least_peak_kw)
    return np.asarray((most_kw - forecast.grid_kw) / all_kw).clip(0, 1)


def _spread_factor(store: Store, charges: list[Charge], prices: Floats) -> float:
    """A kWh is worth keeping while its chance of saving a peak outweighs the day's best trade."""
    gain_per_kwh = prices[:, DISCHARGING, IMPORTING].max() / store.drawn_per_kw
    gain_per_kwh -= prices[:, CHARGING, IMPORTING].min() / store.stored_per_kw
    peak_per_kw = sum(charge.price_per_kw for charge in charges)
    if gain_per_kwh <= 0 or peak_per_kw <= 0:
        return SPREAD_FACTOR
    chance = min(gain_per_kwh * _PEAK_HOURS / peak_per_kw, 0.5)
    return min(-NormalDist().inv_cdf(chance) / _FARTHEST_SIGMAS, SPREAD_FACTOR)


def _offered_shares(flow_share: Floats, room_share: Floats, may_export: bool) -> Floats:
    """Of the batteries' power, steps × ways × sides × `PARTS`. The import is `flow_share` of it."""
    surplus, load = np.maximum(-flow_share, 0), np.maximum(flow_share, 0)
    ranges = np.zeros((len(flow_share), 2, 2, 2))
    ranges[:, CHARGING, EXPORTING, 1] = ranges[:, CHARGING, IMPORTING, 0] = surplus
    ranges[:, CHARGING, IMPORTING, 1] = np.maximum(room_share, surplus)
    ranges[:, DISCHARGING, IMPORTING, 1] = load
    if may_export:
        ranges[:, DISCHARGING, EXPORTING, 0], ranges[:, DISCHARGING, EXPORTING, 1] = load, 1 + load
    return np.diff(np.clip(np.linspace(0, 1, PARTS + 1), ranges[..., :1], ranges[..., 1:]))


def _marginal_losses(forecast: cosim.Forecast, gains: Gains, kw: Floats) -> Floats:
    """What a kW more of discharge adds to the losses, if all the batteries move alike.

    It is batteries × steps × ways × one × `PARTS`.
    """
    profiles = np.reshape([forecast.profiles[n] for n in gains.profiles], (-1, forecast.steps))
    shares = np.outer([-1, 1], np.arange(0.5, PARTS) / PARTS)[:, None]
    own = np.multiply.outer(gains.resistance @ kw, shares)[:, None]
    return np.asarray(2 * (own + (gains.rise_per_profile @ profiles)[..., None, None, None]))


def _trading_kwh(
    forecast: cosim.Forecast,
    stores: list[Store],
    windows: Floats,
    prices: Floats,
    loss_costs: Floats,
    shares: Floats,
) -> Floats:
    prices, days = prices.copy(), windows.shape[2] // forecast.steps
    scale = float(np.abs(prices).max()) or 1.0
    prices[:, DISCHARGING] -= 3 * _TIE * scale
    import_share = forecast.grid_kw / (np.abs(forecast.grid_kw).max() + 1)
    prices += _TIE * scale * import_share[:, None, None]

    def by_offer(values: Floats) -> Floats:
        return np.tile(values.reshape(forecast.steps, 2, -1), (days, 1, 1))

    found, shares = [], by_offer(shares)
    later = _SOONER * scale * np.arange(len(shares))[:, None] / forecast.steps
    starts = zip(forecast.batteries, forecast.soc_start, strict=True)
    starts_kwh = [(soc - battery.soc_min) * battery.kwh for battery, soc in starts]
    for store, window, start_kwh, lost in zip(stores, windows, starts_kwh, loss_costs, strict=True):
        own = by_offer(prices[..., None] - lost)
        own[:, CHARGING] += later
        # A day that stands for many like it must end as it began.
        last = min(max(float(start_kwh), 0.0), store.kwh), _MUST * scale / store.stored_per_kw
        if days > 1:
            cheapest = own[:, CHARGING, IMPORTING * PARTS].min() + _TIE * scale
            last = store.kwh, cheapest / store.stored_per_kw
        found.append(trading_levels_kwh(store, own, shares * store.kw, window, *last))
    return np.array(found)


def _prices(forecast: cosim.Forecast) -> tuple[Floats, Floats]:
    """What a kW through each step costs or earns, by way and side; and a kW of loss, by side."""
    prices, ones = np.zeros((forecast.steps, 2, 2)), np.ones(forecast.steps)
    loss_prices = np.zeros((forecast.steps, 2))
    for side, kw in ((IMPORTING, _CLEARLY_KW), (EXPORTING, -_CLEARLY_KW)):
        flows: dict[str, Any] = {"grid_kw": kw * ones, "phase_kw": np.outer([kw / 3] * 3, ones)}
        value = replace(forecast, peak_charges=(), ceiling_kw=np.inf * ones, **flows).value()
        idle = value.flows()
        prices[:, CHARGING, side] = value.slope(idle, battery_kw=-1)
        prices[:, DISCHARGING, side] = -value.slope(idle, battery_kw=1)
        loss_prices[:, side] = np.maximum(value.slope(idle, loss_kw=1), 0)
    return prices, loss_prices
