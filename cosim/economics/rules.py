"""What a kW is worth: the terms of each benefit. Nothing else in cosim prices power."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cosim.economics.tariff_terms import Peaks, Remainder, margin
from cosim.economics.terms import Basis, Excess, Linear, Term
from cosim.model.arrays import Floats
from cosim.model.economics import Economics


def import_prices(money: Economics, profiles: Mapping[str, Floats]) -> dict[str, Floats]:
    """What one imported kWh costs at each step, by the benefit that avoiding it earns."""
    return {
        "energy": profiles["price"],
        "emissions": profiles["co2"] * money.co2_price_per_kg,
        "fee": profiles["fee"] * money.fee_periods_per_year / money.days_per_year,
    }


def statement(basis: Basis) -> dict[str, list[Term]]:
    """The costs that each benefit is the fall of. The feeder's "bill" is energy and loss in one."""
    money, hours = basis.money, basis.hours_per_year
    rates = {name: price * hours for name, price in import_prices(money, basis.profiles).items()}
    terms: dict[str, list[Term]]
    if money.metering == "feeder":
        terms = {"bill": feeder_bill(basis)}
    else:
        terms = {"energy": _trade(basis), "loss": [Linear(lambda f: f.loss_kw, rates["energy"])]}
    terms |= {name: on_import(basis, rates[name]) for name in ("emissions", "fee")}
    return terms | {"congestion": _overload(basis)}


def feeder_bill(basis: Basis) -> list[Term]:
    """One meter at the grid connection: the tariff, or else `price` and `sell_price`."""
    study, idle = basis.study, (basis.grid_kw, basis.loss_kw, basis.earlier_kw)
    buy = basis.profiles["price"] * basis.hours_per_year
    sell = basis.profiles["sell_price"] * basis.hours_per_year
    if study.tariff is None:
        return _energy(buy, sell * (not basis.money.free_surplus))
    if basis.peak_charges is not None:
        return [*_energy(buy, sell), Peaks(basis.peak_charges, *idle)]
    near = margin(study, basis.grid_kw)
    hours = near.meter.days_billed[:, None] * study.step_hours
    seen = _energy((near.buy * hours).ravel(), (near.sell * hours).ravel())
    seen.append(Peaks(near.peak_charges, *idle))
    return [*seen, Remainder(near.meter, seen)]


def _energy(buy: Floats, sell: Floats) -> list[Term]:
    return [Linear(lambda f: f.grid_kw, buy), Excess(lambda f: -f.grid_kw, buy - sell)]


def on_import(basis: Basis, rate: Floats) -> list[Term]:
    """A rate on import alone: export replaces nothing, and stored surplus was never imported."""
    if not rate.any():
        return []
    if basis.money.metering == "feeder":
        return [Excess(lambda f: f.grid_kw, rate)]

    def term(phase: int | None) -> Term:
        without_kw = _import_kw(basis, phase)
        return Excess(lambda f: without_kw - f.supplied(phase), rate)

    return [term(phase) for phase in _phases(basis.money.per_phase_surplus)]


def _trade(basis: Basis) -> list[Term]:
    """Generators sell. The batteries share one meter, so what one gives another is not traded."""
    money = basis.money
    buy = basis.profiles["price"] * basis.hours_per_year
    sell = basis.profiles["sell_price"] * basis.hours_per_year

    def charging(phase: int | None) -> list[Term]:
        free_kw = np.maximum(-_import_kw(basis, phase), 0) * money.free_surplus
        free = free_kw > 0
        return [
            Excess(lambda f: -f.batteries(phase), buy * ~free - sell, np.where(free, 1.0, 0.5)),
            Excess(lambda f: -f.batteries(phase) - free_kw, buy * free),
        ]

    phases = _phases(money.per_phase_surplus and money.free_surplus)
    return [Linear(lambda f: f.supplied(None), -sell), *(t for p in phases for t in charging(p))]


def _overload(basis: Basis) -> list[Term]:
    """A price on the energy above the import ceiling, so that adding to an overload costs too."""
    price, over_kw = basis.money.congestion_price_per_kwh, basis.grid_kw - basis.ceiling_kw
    if not price or not np.isfinite(over_kw).all():
        return []
    return [Excess(lambda f: over_kw - f.supplied(None), price * basis.hours_per_year)]


def _phases(apart: bool) -> tuple[int | None, ...]:
    return (0, 1, 2) if apart else (None,)


def _import_kw(basis: Basis, phase: int | None) -> Floats:
    return basis.grid_kw if phase is None else np.asarray(basis.phase_kw[phase])
