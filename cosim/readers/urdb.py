"""Tariffs in the JSON of OpenEI's Utility Rate Database (URDB), versions 3 to 8."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, suggest
from cosim.model.arrays import Floats, Ints
from cosim.model.tariff import (
    CALENDAR,
    MONTHS,
    MOST_PERIODS,
    MOST_TIERS,
    Amount,
    DemandCharge,
    Netting,
    Ratchet,
    Tariff,
    Tier,
    Tiers,
    in_months,
)
from cosim.readers.text import read_text

KW_PER_HP = 0.7457
_UNBOUNDED = 1e30
"""Records write "no limit" as 1e38, some of them in single precision."""

_NOT_MODELLED = {
    "coincidentratestructure": "the coincident demand charge",
    "demandreactivepowercharge": "the reactive power charge",
    "demandratchetpercentage": "the monthly ratchet percentages, which name no months to look at",
    "energyattrs": "the other energy terms",
    "demandattrs": "the other demand terms",
    "fixedattrs": "the other fixed terms",
}
# A field with one of these words in its name may be a charge, unless it is known to be none.
_MONEY_WORDS = ("charge", "rate", "strux", "structure", "adj", "tax", "fee", "credit", "rider")
_NO_CHARGE = (
    *("fixedchargeeaaddl", "fixedchargeunits", "minchargeunits", "demandrateunit"),
    *("coincidentrateunit", "coincidentrateunits", "coincidentrateschedule", "ratesforutility"),
)
_NETTING: dict[str, Netting] = {
    "net metering": "month",
    "net billing hourly": "hour",
    "net billing instantaneous": "step",
}
_DOWNLOAD_FIX = "Save the rate's JSON from openei.org, with detail=full."
# The database's bulk download, and some versions of its API, have other names for these fields.
_SYNONYMS = {
    "ratename": "name",
    "utilityname": "utility",
    "energyratestrux": "energyratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandratestrux": "demandratestructure",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "flatdemandstrux": "flatdemandstructure",
    "coincidentratestrux": "coincidentratestructure",
    "demandrateunits": "demandrateunit",
    "flatdemandunits": "flatdemandunit",
    "energykeyvals": "energyattrs",
    "demandkeyvals": "demandattrs",
    "fixedkeyvals": "fixedattrs",
}


def read_urdb(path: Path, label: str | None = None) -> tuple[Tariff, list[str]]:
    """The tariff in a file, and a warning for each charge that it leaves out.

    `label` picks one record, by its label or its name, from a file that holds several.
    """
    record = _Record(_pick(_records(path), label, str(path)), str(path))
    tariff = record.tariff(path.stem)
    return tariff, [f"{path.name}: {text}" for text in dict.fromkeys(record.warnings)]


class _Record:
    """Takes each field out as it is read, so that what remains is what is not modelled."""

    def __init__(self, fields: dict[str, Any], file: str) -> None:
        self._fields, self._file = fields, file
        self.warnings: list[str] = []

    def tariff(self, fallback_name: str) -> Tariff:
        fields = self._fields
        energy = self._structure("energyratestructure")
        demand = (*self._flat_demand(), *self._time_of_use_demand())
        fixed = self._amount("fixedchargefirstmeter", "fixedchargeunits", "fixedmonthlycharge")
        if not (energy or demand or any(fixed)):
            raise self._fault("", "the record has no energy, demand or fixed charge", _DOWNLOAD_FIX)
        if not energy:
            self.warnings.append("the record has no energy rates, so energy is billed at zero.")
        minimum = self._amount("mincharge", "minchargeunits", "minmonthlycharge")
        annual = self._scalar("annualmincharge")
        fuel = self._by_month("fueladjustmentsmonthly")
        tariff = Tariff(
            name=", ".join(str(fields[k]) for k in ("utility", "name") if k in fields)
            or fallback_name,
            energy=energy or ((Tier(0.0),),),
            energy_periods=self._schedule("energy", len(energy)),
            demand=demand,
            ratchet=self._ratchet(),
            fixed=fixed,
            minimum=minimum._replace(per_year=minimum.per_year or annual),
            fuel_per_kwh=tuple(fuel.tolist()),
            netting=self._netting(),
            demand_minutes=self._scalar("demandwindow") or None,
        )
        self._warn_of_unread_fields(tariff)
        return tariff

    def _fault(self, key: str, message: str, fix: str) -> InputError:
        return InputError(Problem(message, fix, self._file, key))

    def _check_count(self, key: str, count: int, most: int, what: str) -> None:
        if count > most:
            message = f"{count:,} {what} are over the limit of {most}"
            raise self._fault(key, message, f"Merge the {what} that have the same price.")

    def _number(self, value: Any, key: str) -> float:
        try:
            number = float(0 if value in (None, "") else value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not (math.isfinite(number) or (number > 0 and key.endswith(".max"))):
            raise self._fault(key, f"{str(value)[:40]} is not a number", "Write one, as in 0.12.")
        return number

    def _scalar(self, key: str) -> float:
        return self._number(self._fields.pop(key, 0), key)

    def _array(self, key: str, shape: tuple[int, ...]) -> Floats:
        values = np.array(self._fields.pop(key), dtype=object)
        if values.shape != shape:
            wanted = "12 lists of 24 numbers" if len(shape) == 2 else "12 numbers"
            raise self._fault(key, f"this is not {wanted}", "Give one for each month.")
        return np.array([self._number(value, key) for value in values.flat]).reshape(shape)

    def _by_month(self, key: str) -> Floats:
        return self._array(key, (MONTHS,)) if key in self._fields else np.zeros(MONTHS)

    def _periods(self, key: str, shape: tuple[int, ...], count: int) -> Ints:
        if key not in self._fields:
            if count > 1:
                raise self._fault(
                    key, f"this is missing, and there are {count} periods", _DOWNLOAD_FIX
                )
            return np.zeros(shape, dtype=np.int64)
        periods = self._array(key, shape)
        if count and (wrong := periods[~np.isin(periods, range(count))]).size:
            fix = f"Periods count from 0, and the rates end with period {count - 1}."
            raise self._fault(key, f"there is no period {wrong[0]:g}", fix)
        return periods.astype(np.int64) if count else np.zeros(shape, dtype=np.int64)

    def _schedule(self, kind: str, count: int) -> Ints:
        keys = f"{kind}weekdayschedule", f"{kind}weekendschedule"
        return np.array([self._periods(key, CALENDAR[1:], count) for key in keys])

    def _structure(self, key: str, kw_per_unit: float = 1.0) -> tuple[Tiers, ...]:
        periods = self._fields.pop(key, [])
        if not isinstance(periods, list):
            raise self._fault(key, "this is not a list of periods", _DOWNLOAD_FIX)
        self._check_count(key, len(periods), MOST_PERIODS, "periods")
        return tuple(
            self._tiers(period, f"{key}[{number}]", kw_per_unit)
            for number, period in enumerate(periods)
        )

    def _tiers(self, period: Any, key: str, kw_per_unit: float) -> Tiers:
        if isinstance(period, dict) and len(period) == 1:  # the bulk download wraps the list
            (period,) = period.values()
        if not (isinstance(period, list) and all(isinstance(tier, dict) for tier in period)):
            raise self._fault(key, "this is not a list of tiers", 'Write [{"rate": 0.12}].')
        self._check_count(key, len(period), MOST_TIERS, "tiers")
        tiers: list[Tier] = []
        unit = "kWh"
        entries: list[dict[str, Any]] = period or [{}]
        for number, written in enumerate(entries):
            place = f"{key}[{number}]"
            rate, adj, sell, most = (
                self._number(written.get(name), f"{place}.{name}")
                for name in ("rate", "adj", "sell", "max")
            )
            blank = all(written.get(name) in (None, "") for name in ("rate", "adj"))
            # Records leave the rate out of a block of demand that is free.
            if blank and ("rate" in written or key.startswith("energy")):
                self.warnings.append(f"{place} has no rate, so it is billed at zero.")
            for name in written.keys() - {"rate", "adj", "sell", "max", "unit"}:
                self._leave_out(
                    f"{key.partition('[')[0]}.{name}", "a term of a tier", written[name]
                )
            most = most if 0 < most < _UNBOUNDED else math.inf
            tier = Tier((rate + adj) / kw_per_unit, most * kw_per_unit, sell)
            unit = str(written.get("unit") or unit)
            if key.startswith("energy") and most < math.inf:
                tier = self._in_energy_unit(tier, unit, place)
            if tiers and tier[3:] == tiers[-1][3:] and tier.up_to < tiers[-1].up_to:
                self.warnings.append(
                    f"the tiers of {key} do not rise, so tier {number} is billed only if it is the"
                    " last. Each max should include the tiers before it."
                )
            tiers.append(tier)
        return tuple(tiers)

    def _in_energy_unit(self, tier: Tier, unit: str, key: str) -> Tier:
        base = unit.lower().removesuffix("daily").strip()
        if base not in ("kwh", "kwh/kw", "kwh/kva", "kwh/hp"):
            fix = 'Use "kWh", "kWh daily", "kWh/kW" or "kWh/kW daily".'
            raise self._fault(f"{key}.unit", f'the unit "{unit}" is not known', fix)
        if base == "kwh/kva":
            self.warnings.append("tiers in kWh/kVA are not modelled, and are billed as kWh/kW.")
        return tier._replace(
            up_to=tier.up_to / (KW_PER_HP if base == "kwh/hp" else 1),
            per_kw=base != "kwh",
            per_day=unit.lower().endswith("daily"),
        )

    def _demand(self, key: str, unit_key: str) -> tuple[tuple[Tiers, ...], bool]:
        """The periods' tiers in kW, and whether they are charged by the day."""
        unit = str(self._fields.pop(unit_key, "kW"))
        if key not in self._fields:
            return (), False
        base = unit.lower().removesuffix("daily").strip()
        if base not in ("kw", "kva", "hp"):
            fix = 'Use "kW", "kVA" or "hp", with "daily" after it if it is charged by the day.'
            raise self._fault(unit_key, f'the unit "{unit}" is not known', fix)
        if base == "kva":
            self.warnings.append(
                f"demand in kVA ({unit_key}) is not modelled. It is billed on kW, which"
                " understates it by the power factor."
            )
        return self._structure(key, KW_PER_HP if base == "hp" else 1.0), base != unit.lower()

    def _flat_demand(self) -> Iterator[DemandCharge]:
        periods, per_day = self._demand("flatdemandstructure", "flatdemandunit")
        months = self._periods("flatdemandmonths", (MONTHS,), len(periods))
        for number, tiers in enumerate(periods):
            if any(tier.price for tier in tiers) and number in months:
                yield DemandCharge(tiers, in_months(months == number), True, per_day)

    def _time_of_use_demand(self) -> Iterator[DemandCharge]:
        periods, per_day = self._demand("demandratestructure", "demandrateunit")
        schedule = self._schedule("demand", len(periods))
        for number, tiers in enumerate(periods):
            if any(tier.price for tier in tiers) and number in schedule:
                yield DemandCharge(tiers, schedule == number, False, per_day)

    def _amount(self, key: str, unit_key: str, monthly_key: str) -> Amount:
        """Version 7 gives an amount and its unit. Earlier ones give it by the month."""
        amount, monthly = self._scalar(key), self._scalar(monthly_key)
        if not amount:
            return Amount(per_month=monthly)
        unit = str(self._fields.get(unit_key, "$/month"))
        field = "per_" + unit.lower().rpartition("/")[2].strip()
        if field not in Amount._fields:
            fix = 'Use "$/day", "$/month" or "$/year".'
            raise self._fault(unit_key, f'the unit "{unit}" is not known', fix)
        return Amount(**{field: amount})

    def _ratchet(self) -> Ratchet | None:
        share, back = self._scalar("lookbackpercent"), int(self._scalar("lookbackrange"))
        months = tuple(np.flatnonzero(self._by_month("lookbackmonths")).tolist())
        if not share:
            return None
        if not 0 < share <= 1:
            fix = "Write a fraction between 0 and 1: 0.8 for 80 %."
            raise self._fault("lookbackpercent", f"{share:g} is not a fraction", fix)
        if not (back > 0 or months):
            self.warnings.append(
                "the bill leaves out the ratchet (lookbackpercent), as there is no lookbackrange"
                " or lookbackmonths."
            )
            return None
        return Ratchet(share, back if back > 0 else MONTHS, months or tuple(range(MONTHS)))

    def _netting(self) -> Netting:
        rule = str(self._fields.pop("dgrules", ""))
        if rule and rule.lower() not in _NETTING:
            self.warnings.append(
                f'"{rule}" (dgrules) is not modelled. Generation offsets load at each step, and'
                " only export earns the sell rate."
            )
        unstated: Netting = "month" if self._fields.get("usenetmetering") is True else "step"
        return _NETTING.get(rule.lower(), unstated)

    def _warn_of_unread_fields(self, tariff: Tariff) -> None:
        for key, value in self._fields.items():
            if key in _NOT_MODELLED:
                self._leave_out(key, _NOT_MODELLED[key], value)
            elif key not in _NO_CHARGE and any(word in key for word in _MONEY_WORDS):
                self._leave_out(key, "a field that may be a charge", value)
        notes = (v for k, v in self._fields.items() if k == "description" or "comments" in k)
        text = " ".join(word for note in notes for word in str(note).lower().split())
        stated = {
            "minimum charge": any(tariff.minimum),
            "ratchet": tariff.ratchet or "demandratchetpercentage" in self._fields,
        }
        for words, has_field in stated.items():
            if words in text and not has_field:
                self.warnings.append(
                    f"the description speaks of a {words} that no field gives, so the bill leaves"
                    " it out."
                )

    def _leave_out(self, key: str, what: str, value: Any) -> None:
        if not _holds_something(value):
            return
        if key.endswith("attrs") and isinstance(value, list):
            terms = (term for term in value if isinstance(term, dict))
            names = [str(term.get("key") or next(iter(term), "")) for term in terms]
            key += ": " + ", ".join(names)
        self.warnings.append(f"the bill leaves out {what} ({key}).")


def _holds_something(value: Any) -> bool:
    """Records are full of placeholders: zeros, and tiers with a limit and no price."""
    if isinstance(value, dict):
        return any(_holds_something(v) for k, v in value.items() if k not in ("max", "unit"))
    if isinstance(value, list):
        return any(map(_holds_something, value))
    return bool(value)


def _records(path: Path) -> list[dict[str, Any]]:
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        message = f"this is not JSON ({error.msg})"
        raise InputError(
            Problem(message, _DOWNLOAD_FIX, str(path), f"line {error.lineno}")
        ) from None
    except (RecursionError, ValueError):
        raise InputError(Problem("this is not a URDB record", _DOWNLOAD_FIX, str(path))) from None
    if isinstance(data, dict):
        data = data.get("items", [data])
    if not (isinstance(data, list) and data and all(isinstance(one, dict) for one in data)):
        raise InputError(Problem("the file holds no URDB record", _DOWNLOAD_FIX, str(path)))
    return [
        {
            _SYNONYMS.get(key.lower(), key.lower()): value
            for key, value in record.items()
            if value not in (None, "", [])
        }
        for record in data
    ]


def _pick(records: list[dict[str, Any]], label: str | None, file: str) -> dict[str, Any]:
    """The record with this label or name, or the only one."""

    def names(record: dict[str, Any]) -> list[str]:
        return [str(record[key]) for key in ("label", "name") if key in record]

    found = [record for record in records if label is None or label in names(record)]
    if len(found) == 1:
        return found[0]
    if not found:
        known = [name for record in records for name in names(record)]
        raise InputError(Problem(f'there is no rate "{label}"', suggest(label or "", known), file))
    listed = "; ".join(", ".join(names(record)) for record in found[:8])
    fix = f"Set tariff.label to the label of one, or keep only that one in the file: {listed}"
    raise InputError(Problem(f"the file holds {len(found)} rates", fix, file))
