"""Units as files write them, and what each is worth in cosim's own."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Literal, NamedTuple

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CURRENCIES = (
    r"[a-z]{0,2}[$€£¥₹]|euros?|dollars?|currency|kr\.?|zł|eur|usd|gbp|aud|nzd|cad|chf|dkk|nok|sek"
    r"|pln|czk|huf|ron|bgn|try|uah|rub|jpy|yen|cny|rmb|krw|inr|rs\.?|brl|mxn|clp|zar|sgd|php"
)
_CENTS = (
    r"(?:€|euro?|us)?[ -]?(?:cents?|cts?\.?|c|¢) ?(?:€|euro?)?|p|(?-i:GBp)|gbx|pence|[øö]re|rp\.?"
    r"|rappen|snt|gr|paise"
)
# Whatever else is counted per MWh is money, of which a thousandth is right in any currency.
_ANY_MONEY = r"[^\W\d]+\.?(?= ?(?:/|per |pro ) ?mwh)"
_KILOGRAMS = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237, "lbs": 0.45359237}
_PER = r" ?(?:/|per|pro) ?(?P<per>[km])wh[re]?"
_UNIT = re.compile(
    rf"(?<![^\W\d])(?<!/)(?:(?:(?P<cents>{_CENTS})|{_CURRENCIES}"
    rf"|(?P<mass>{'|'.join(_KILOGRAMS)}) ?(?:co[2₂] ?(?:eq?)?)?|{_ANY_MONEY}){_PER}"
    r"|(?P<share>p\.u\.?|pu|[km]?wh? ?(?:/|per) ?[km]?wp?)|(?P<percent>%)"
    r"|(?P<light>k?wh?/m[^\s)\]]{0,2})"
    r"|(?<!per )(?<!\d)(?P<prefix>[kmg]?)(?:w|(?P<reactive>vars?)|(?P<apparent>va))"
    r"(?P<hours>hr?)?(?:ac|dc|el)?|(?P<current>k?a|amps?|amperes?|current$))(?![^\W\d]| ?/)",
    re.IGNORECASE,
)
# In "PV 5 MW" the number is the plant's size. In "Feeder 12 MW" it is the feeder's name.
_SIZE = re.compile(
    r"(?i)(?:^|[.,\[(]|\b(?:pv|solar|wind|roof|plant|turbine|array|system|farm|of|at) )\d+ $"
)
_NOT_ACTIVE = ("reactive", "apparent", "current")
_SPELLINGS = {
    r"_|(?-i:(?<=[a-z])(?<![km])(?=[A-Z]))": " ",  # price_eur, PriceEur; not the kW of PowerkW
    r"\b(eur|usd|gbp|aud|ct|cents?) ([km]wh)\b": r"\1/\2",
    r"\b([km]?)va r(h?)\b": r"\1VAr\2",  # kVaR
    r"kilo ?watt[- ]?hours?|kwh/hh": "kWh",
    r"mega ?watt[- ]?hours?": "MWh",
    r"([km]w)h/h\b": r"\1",
}


class Unit(NamedTuple):
    text: str
    kind: Literal[
        "price", "emissions", "power", "energy", "share", "irradiance", "reactive", "apparent",
        "current",
    ]  # fmt: skip
    factor: float
    """To a price per kWh, kg per kWh, kW, kWh, a multiplier, kW/m², kvar, kVA or A."""

    @property
    def per_interval(self) -> bool:
        """Whether a value is an amount over its interval, as one in kWh or Wh/m² is."""
        has_hours = self.kind in ("irradiance", "reactive", "apparent") and "h" in self.text.lower()
        return self.kind == "energy" or has_hours


@lru_cache
def parse_unit(text: str) -> Unit | None:
    """The unit that the whole of `text` is."""
    found = _UNIT.fullmatch(text.strip(" []()"))
    return _unit(found) if found else None


@lru_cache
def find_unit(name: str) -> Unit | None:
    """The unit in a header such as "Price [EUR/MWh]", "Energy in kWh" or "power_kw"."""
    for written, meant in _SPELLINGS.items():
        name = re.sub(written, meant, name, flags=re.IGNORECASE)
    units = [_unit(found) for found in _UNIT.finditer(name) if _is_meant(found)]
    if units:
        return next((unit for unit in units[::-1] if unit.kind not in _NOT_ACTIVE), units[-1])
    bare = re.search(r"(?i)(?:price|cost|preis)\W*(?:per|pro|/) ?MWh", name)
    return Unit("per MWh", "price", 1e-3) if bare else None


def _is_meant(found: re.Match[str]) -> bool:
    """Whether what looks like a unit in a header is that of the column."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    # A lone W may be a compass point, and an A a phase, unless it is marked as a unit.
    if found[0].lower() in ("w", "a", "ka", "va", "var", "vars"):
        return bool(re.search(r"(?i)(?:[\[(]|\bin |power )$", before))
    if found["prefix"] is None or not re.search(r"\d $", before):
        return True
    return bool(found["hours"]) or not (_SIZE.search(before) or re.search(r"\w", after))


def _unit(found: re.Match[str]) -> Unit:
    text = found[0]
    if found["per"]:
        per_kwh = 1 / _PREFIXES[found["per"].lower()]
        if found["mass"]:
            return Unit(text, "emissions", _KILOGRAMS[found["mass"].lower()] * per_kwh)
        return Unit(text, "price", per_kwh / 100 if found["cents"] else per_kwh)
    if found["share"]:
        prefixes = re.findall(r"([km]?)w", text.lower()) or ["", ""]
        factor = _PREFIXES[prefixes[0]] / _PREFIXES[prefixes[1]]
        return Unit(text, "energy" if "wh" in text.lower() else "share", factor)
    if found["percent"]:
        return Unit(text, "share", 0.01)
    if found["light"]:
        return Unit(text, "irradiance", 1.0 if text[0] in "kK" else 1e-3)
    if found["current"]:
        return Unit(text, "current", 1e3 if text.lower() == "ka" else 1.0)
    factor = _PREFIXES[found["prefix"].lower()]
    if found["reactive"] or found["apparent"]:
        return Unit(text, "reactive" if found["reactive"] else "apparent", factor)
    return Unit(text, "energy" if found["hours"] else "power", factor)
