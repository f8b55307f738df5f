"""Looking ahead: the import that can be held, the energy to keep for it, and what is worth trading.

Energies are counted from a battery's lowest state of charge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim_strategies.common import Floats, Mask
from cosim_strategies.grid_target.compiling import compiled, inner

_HALVINGS = 16
_SHORT_KW = 1e-6
CHARGING, DISCHARGING = IMPORTING, EXPORTING = range(2)
PARTS = 3
"""A battery's power is offered in so many equal parts, since each loses more on the feeder."""
TARGET_QUANTILE = 0.4
"""Of the levels that the forecast's members could be held to."""
SPREAD_FACTOR = 1.5
"""Reserves are for a day this many times as far from the middle as the farthest member."""
_PERSISTENCE_HOURS, _WORTH_OF_GUESS = 8.0, 5.0
"""An error is guessed to fade in this time. The members show how it really does, and the guess
counts for so many of them."""
_MOST_GROWTH = 1.5


class Store(NamedTuple):
    """One battery, or several taken as one."""

    kw: float
    kwh: float
    stored_per_kw: float
    """The kWh that a step of charging at one kW adds."""
    drawn_per_kw: float
    """The kWh that a step of discharging at one kW takes."""


class Outlook(NamedTuple):
    """What is known as a day begins. The series go on into the next day if the charge does."""

    step_hours: float
    stores: Floats
    """The fields of `Store`, with a row for each battery."""
    empty_soc: Floats
    rated_kwh: Floats
    together: Store
    members_kw: Floats
    """The import with the batteries idle, members × steps."""
    billed: Mask
    """The steps on which each demand charge is levied, the dearest first."""
    spread_factor: float
    """In place of `SPREAD_FACTOR`, for the target's reserve."""
    most_import_kw: float
    windows_kwh: Floats
    """The least and the most that the limits let each store after each step: batteries × 2 × steps.
    """
    trading_kwh: Floats
    """Each battery's `trading_levels_kwh`."""


@compiled
def targets(
    outlook: Outlook, step: int, idle_kw: float, soc: Floats, paid_kw: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each step ahead: the import up to which charging is safe, the target, and the reserve.

    `paid_kw` is the peak of each demand charge that is billed whatever happens.
    """
    store, steps = outlook.together, round(24 / outlook.step_hours)
    ahead, stored_kwh = slice(step, step + steps), _stored_kwh(outlook, soc).sum()
    members_kw = _as_measured(
        outlook.members_kw[:, ahead], idle_kw, steps - step, outlook.step_hours
    )
    count, length = members_kw.shape
    light_kw, heavy_kw, window_kwh = np.zeros(length), np.zeros(length), np.zeros((2, length))
    for at in range(length):
        lowest, highest, middle = np.inf, -np.inf, 0.0
        for kw in members_kw[:, at]:
            lowest, highest, middle = min(lowest, kw), max(highest, kw), middle + kw / count
        # Neither an error that is only expected to last, nor tomorrow, which may be on another
        # bill, may make charging look safe.
        for kw in outlook.members_kw[:, step + at]:
            lowest = min(lowest, kw)
        light_kw[at] = lowest if at < steps - step else -np.inf
        heavy_kw[at] = middle + outlook.spread_factor * (highest - middle)
        for own in outlook.windows_kwh:
            window_kwh[0, at] += own[0, step + at]
            window_kwh[1, at] += own[1, step + at]
    target_kw = np.full(length, outlook.most_import_kw)
    safe_kw, levels_kw = target_kw.copy(), np.zeros(count)
    for charge, paid in enumerate(paid_kw):
        during = outlook.billed[charge, ahead].copy()
        for n in range(count):
            levels_kw[n] = _lowest_level_kw(
                store, stored_kwh, members_kw[n], during, target_kw, window_kwh, paid
            )
        level = _quantile(levels_kw, TARGET_QUANTILE)
        safe = _lowest_level_kw(store, stored_kwh, light_kw, during, target_kw, window_kwh, paid)
        for at in range(length):
            if during[at]:
                target_kw[at], safe_kw[at] = (
                    min(target_kw[at], level),
                    min(safe_kw[at], safe, level),
                )
    for at, kw in enumerate(heavy_kw):
        heavy_kw[at] = kw - target_kw[at] if kw > target_kw[at] else min(kw - safe_kw[at], 0.0)
    return safe_kw, target_kw, reserve_kwh(store, heavy_kw)


@inner
def _stored_kwh(outlook: Outlook, soc: Floats) -> Floats:
    return (soc - outlook.empty_soc) * outlook.rated_kwh


@inner
def _as_measured(members_kw: Floats, now_kw: float, today: int, step_hours: float) -> Floats:
    """The members, each corrected by its present error. The first `today` steps are today's."""
    count, length = members_kw.shape
    middle_kw, variance, found = members_kw[:, 0].sum() / count, 0.0, np.zeros((count, length))
    for kw in members_kw[:, 0]:
        variance += (kw - middle_kw) ** 2
    for at in range(length):
        lasting, covariance = np.exp(-at * step_hours / _PERSISTENCE_HOURS), 0.0
        if at < today and variance > _SHORT_KW:
            for n in range(count):
                covariance += (members_kw[n, 0] - middle_kw) * members_kw[n, at]
            shown = min(max(covariance / variance, 0.0), _MOST_GROWTH)
            lasting += (shown - lasting) * count / (count + _WORTH_OF_GUESS)
        for n in range(count):
            found[n, at] = members_kw[n, at] + lasting * (now_kw - members_kw[n, 0])
    return found


@inner
def _quantile(values: Floats, share: float) -> float:
    """The lowest value that is no lower than a share of all. numpy's is slow to compile."""
    found = np.inf
    for value in values:
        below = 0
        for other in values:
            below += other <= value
        if below >= share * len(values):
            found = min(found, value)
    return found


@inner
def powers_kw(
    outlook: Outlook, step: int, idle_kw: float, soc: Floats, all_reserve_kwh: float
) -> tuple[Floats, Floats, Floats]:
    """Each battery's trade, the most that it can charge and discharge, and its part in the target.

    That part has two stages, which are used in turn.
    """
    count, together, stored_kwh = len(soc), outlook.together, _stored_kwh(outlook, soc)
    trade_kw, reach_kw, shave_kw = np.zeros(count), np.zeros((2, count)), np.zeros((2, count))
    longest_steps = _SHORT_KW
    for n, now_kwh in enumerate(stored_kwh):
        kw, kwh, stored_per_kw, drawn_per_kw = outlook.stores[n]
        least_kwh, most_kwh = outlook.windows_kwh[n, 0, step], outlook.windows_kwh[n, 1, step]
        levels, own_kw = outlook.trading_kwh[n, step], idle_kw * kw / together.kw
        up_kwh = down_kwh = now_kwh
        for offer in range(2 * PARTS):
            side, most_kw = offer // PARTS, kw * (offer % PARTS + 1) / PARTS
            in_kw = min(most_kw, -own_kw) if side == EXPORTING else most_kw
            out_kw = min(most_kw, own_kw) if side == IMPORTING else most_kw
            up_kwh = max(up_kwh, min(levels[CHARGING, offer], now_kwh + in_kw * stored_per_kw))
            down_kwh = min(
                down_kwh, max(levels[DISCHARGING, offer], now_kwh - out_kw * drawn_per_kw)
            )
        goal_kwh = up_kwh if up_kwh > now_kwh else down_kwh
        goal_kwh = max(goal_kwh, least_kwh, all_reserve_kwh * kwh / together.kwh)
        change_kwh = now_kwh - min(goal_kwh, most_kwh)
        reach_kw[CHARGING, n] = min(kw, max(kwh - now_kwh, 0.0) / stored_per_kw)
        reach_kw[DISCHARGING, n] = min(kw, max(now_kwh, 0.0) / drawn_per_kw)
        wanted_kw = change_kwh / (drawn_per_kw if change_kwh > 0 else stored_per_kw)
        trade_kw[n] = min(max(wanted_kw, -reach_kw[CHARGING, n]), reach_kw[DISCHARGING, n])
        shave_kw[0, n] = max(now_kwh - least_kwh, 0.0) / drawn_per_kw
        shave_kw[1, n] = min(kw, shave_kw[0, n])
        longest_steps = max(longest_steps, shave_kw[0, n] / kw)
    for n in range(count):  # In proportion to their energy at first, so that they empty together.
        shave_kw[0, n] /= max(longest_steps, 1.0)
    return trade_kw, reach_kw, shave_kw


@inner
def _lowest_level_kw(
    store: Store,
    stored_kwh: float,
    import_kw: Floats,
    during: Mask,
    others_kw: Floats,
    window_kwh: Floats,
    paid_kw: float,
) -> float:
    """The lowest import, from `paid_kw` up, to which the steps `during` can all be held.

    `others_kw` is what each step is held to anyway. `window_kwh` has the least and the most that
    may be stored after each.
    """
    low_kw = high_kw = paid_kw
    for step in range(len(import_kw)):
        if during[step]:
            low_kw, high_kw = max(low_kw, import_kw[step] - store.kw), max(high_kw, import_kw[step])
    level_kw = low_kw
    for _ in range(_HALVINGS):
        if high_kw - low_kw < _SHORT_KW:
            break
        if _holds(store, stored_kwh, import_kw, during, others_kw, window_kwh, level_kw):
            high_kw = level_kw
        else:
            low_kw = level_kw
        level_kw = (low_kw + high_kw) / 2
    return high_kw


@inner
def _holds(
    store: Store,
    stored_kwh: float,
    import_kw: Floats,
    during: Mask,
    others_kw: Floats,
    window_kwh: Floats,
    level_kw: float,
) -> bool:
    for step in range(len(import_kw)):
        most_kw = min(others_kw[step], level_kw) if during[step] else others_kw[step]
        over_kw = import_kw[step] - most_kw
        if over_kw > 0:
            spare_kwh = max(stored_kwh - window_kwh[0, step], 0.0)
            given_kw = min(over_kw, store.kw, spare_kwh / store.drawn_per_kw)
            if during[step] and import_kw[step] - given_kw > level_kw + _SHORT_KW:
                return False
            stored_kwh -= given_kw * store.drawn_per_kw
        else:
            stored_kwh += min(-over_kw, store.kw) * store.stored_per_kw
            stored_kwh = min(stored_kwh, window_kwh[1, step])
    return True


@compiled
def reserve_kwh(store: Store, needed_kw: Floats) -> Floats:
    """What must be stored after each step, to give `needed_kw` in the later ones.

    A negative need is the most that the battery may charge in that step.
    """
    found = np.zeros(len(needed_kw))
    for step in range(len(needed_kw) - 1, 0, -1):
        kw = min(max(needed_kw[step], -store.kw), store.kw)
        change_kwh = kw * (store.drawn_per_kw if kw > 0 else store.stored_per_kw)
        found[step - 1] = min(max(found[step] + change_kwh, 0.0), store.kwh)
    return found


@compiled
def trading_levels_kwh(
    store: Store,
    prices: Floats,
    amounts_kw: Floats,
    window_kwh: Floats,
    last_kwh: float,
    last_price: float,
) -> Floats:
    """At each step, the energy up to which charging pays, and down to which discharging does.

    `prices` per kW and `amounts_kw` are steps × (charging, discharging) × offers, and so is the
    result. The offers are the `PARTS` while the feeder imports, and then while it exports.
    After the last step, each kWh up to `last_kwh` is worth `last_price`.

    The worth of stored energy is a falling staircase. Going back a step inserts that step's trades
    into it, and cuts it to `window_kwh`, which has the least and the most after each step.
    """
    worth = np.zeros(prices.size + 2)
    width_kwh, found = np.zeros(len(worth)), np.zeros(prices.shape)
    worth[0], worth[1], count = last_price, -last_price, 2
    width_kwh[0], width_kwh[1] = last_kwh, store.kwh - last_kwh
    per_kw, first_kwh = (store.stored_per_kw, store.drawn_per_kw), 0.0
    for step in range(len(prices) - 1, -1, -1):
        least_kwh, most_kwh, edge_kwh, kept = window_kwh[0, step], window_kwh[1, step], first_kwh, 0
        for stair in range(count):
            inside_kwh = min(edge_kwh + width_kwh[stair], most_kwh) - max(edge_kwh, least_kwh)
            edge_kwh += width_kwh[stair]
            if inside_kwh > 0:
                worth[kept], width_kwh[kept] = worth[stair], inside_kwh
                kept += 1
        count, first_kwh = kept, min(max(first_kwh, least_kwh), most_kwh)
        for way in range(2):
            for offer, price in enumerate(prices[step, way]):
                stair, level_kwh, price = 0, first_kwh, price / per_kw[way]
                while stair < count and worth[stair] > price:
                    stair, level_kwh = stair + 1, level_kwh + width_kwh[stair]
                found[step, way, offer] = level_kwh
        for way in range(2):
            for offer, amount_kw in enumerate(amounts_kw[step, way]):
                if amount_kw > 0:
                    place, price = count, prices[step, way, offer] / per_kw[way]
                    while place and worth[place - 1] < price:
                        worth[place], width_kwh[place] = worth[place - 1], width_kwh[place - 1]
                        place -= 1
                    worth[place], width_kwh[place] = price, amount_kw * per_kw[way]
                    count += 1
        first_kwh -= amounts_kw[step, CHARGING].sum() * store.stored_per_kw
    return found
