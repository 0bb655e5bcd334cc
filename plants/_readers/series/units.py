"""Units of power, energy and price, as headers write them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_SYMBOL = re.compile(
    r"(?:(?<![^\W_])|(?<=[a-z])(?=[KMG][Ww]|kW))"
    r"(?i:(?P<prefix>kilo ?|mega ?|giga ?|k |[mg] (?=wh)|[kmgt])?"
    r"(?:watts?|w)(?P<hours>[ ·*-]?(?:hours?|hrs?|h))?)(?![^\W_])"
)
_CENTS = r"ct|cents?|c|p|pence|¢|[öø]re|rp"
_MONEY = rf"[€$£¥₹]|eur|euros?|usd|gbp|chf|aud|nzd|cad|sek|nok|dkk|pln|czk|huf|jpy|inr|{_CENTS}"
_PRICE_OF = re.compile(rf"(?i)(?:(?<![^\W\d_])|(?=[€$£¥₹¢]))({_MONEY})[ _]?(/|per|pro|_| )[ _]?$")
_PER = re.compile(r"(?i)(/|(?<![a-z])(per|pro))[ _]?$")
_DIVISOR = re.compile(r"(?i) ?(?:/|[ _]per[ _]) ?(\w*(?: hour)?)|[ _.]?(m-?[2²]|m\^-?2)(?!\w)")
_A_ROW = re.compile(r"(?i)hh|half( hour)?|\d+\w*( hour)?|interval|period|row|step")
_OF_POWER = re.compile(r"(?i)(?<![a-z])(in|power|load|demand|output|pv|solar|leistung|consumption)[ ,]+$|_$")
_OF_PLACE = re.compile(r"(?i)(zone|area|region|node|bus|phase)[ _]$")
_NAMES_UNIT = r"(?:units?|uom|einheit|unit of measure(?:ment)?)"
_ANY_UNIT = re.compile(r"(?i)\[.*\]|\(.*\)|([kmg]?(wh?|var?h?)|eur|usd|m[3³]|[€$£%-]|°c|p\.?u\.?)(/\w+)?|units?|utc")


class Unit(NamedTuple):
    """A unit of power, energy or price."""

    kind: Literal["power", "energy", "price"]  # an energy is that of a row
    size: float  # in W or Wh; for a price, of the energy that it is per
    text: str
    money: str = ""
    shared: bool = False  # stated once for the whole file, so perhaps not meant for every column

    @property
    def in_cents(self) -> bool:
        return re.fullmatch(_CENTS, self.money.lower()) is not None

    def __str__(self) -> str:
        return self.text + " per row" * (self.kind == "energy")


def unit_in(name: str) -> Unit | None:
    """The unit in a column's name. One in brackets outranks the others, and then the last one does."""
    name = unicodedata.normalize("NFKC", name[-300:])
    for found in sorted(_SYMBOL.finditer(name), key=lambda found: (_bracketed(name, found), found.start()))[::-1]:
        before, after = name[: found.start()], name[found.end() :]
        prefix, hours = (found["prefix"] or "")[:1].lower(), bool(found["hours"])
        size, symbol = _PREFIXES[prefix], f"{'k' if prefix == 'k' else prefix.upper()}W"
        money = _PRICE_OF.search(before)
        if money and money[2] in "_ " and len(money[1]) == 1 and money[1].isalpha():
            money = None  # "P_kW" is a power
        if money or _PER.search(before):
            currency = money[1] if money else ""
            words = f"{currency}/{symbol}h" if currency else f"a price per {symbol}h"
            return Unit("price", size, words, currency) if hours else None
        if divisor := _DIVISOR.match(after):
            if hours and (divisor[1] or "").lower() in ("h", "hr", "hour"):
                return Unit("power", size, symbol)
            if not (hours and _A_ROW.fullmatch(divisor[1] or "")):
                return None  # per square metre, or per kW installed
        if hours:
            return Unit("energy", size, f"{symbol}h")
        if _is_power(found[0], before, after):
            return Unit("power", size, symbol)
    return None


def without_unit(name: str) -> str:
    """The name of the thing that a column is about."""
    found = re.fullmatch(r"(?is)(.*[^\s_])(?:[\s_][kmg]Wh?|\s?[(\[][kmg]?Wh?[)\]])", name)
    return found[1] if found else name


def unit_columns(columns: Mapping[str, Sequence[str]]) -> dict[str, set[str]]:
    """The columns whose cells are units, whatever their names are, each with all that it holds."""
    found = {}
    for name, cells in columns.items():
        some = [_symbol(cell) for cell in cells[:: len(cells) // 10 + 1] if cell not in ("", "-")]
        if 2 * sum(not cell[:1].isdigit() and is_unit_symbol(cell) for cell in some) > len(some):
            found[name] = set(map(_symbol, set(cells) - {"", "-"}))
    return found


def _symbol(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell[:40]).strip("([]).")


def is_unit_symbol(cell: str) -> bool:
    """Whether a cell holds a unit and nothing else."""
    unit = unit_in(f"({cell})")
    spelled = unit is not None and (unit.text.lower() == cell.lower() or _SYMBOL.fullmatch(cell) is not None)
    return spelled or _ANY_UNIT.fullmatch(cell) is not None


def unit_above(preamble: str) -> Unit | None:
    """The unit that the text above the table gives to all values."""
    keyed = re.findall(rf"(?im)^[#\s]{{0,3}}{_NAMES_UNIT}[ :=,]+([^\s,]+)[ ,]*$", preamble)
    titled = [text for text in re.findall(r"(?i)\bin ([^\s,;)]*w[^\s,;)]*)", preamble) if _SYMBOL.search(text)]
    stated = set(keyed) or set(titled)
    unit = unit_in(f"({stated.pop().rstrip('.')})") if len(stated) == 1 else None
    return unit and unit._replace(shared=True)


def _is_power(symbol: str, before: str, after: str) -> bool:
    if re.search(r"\d $", before):
        return False  # a rating, as in "PV 5 kW"
    if not before and not after:
        return symbol not in ("mw", "w")  # alone and in lower case, these are names
    if symbol.lower() == "w":  # a lone letter is a unit only where it can hardly be anything else
        named = not after and _OF_POWER.search(before) and not _OF_PLACE.search(before)
        return bool(named) or (before[-1:] in ("(", "[") and after[:1] in (")", "]"))
    return symbol.lower() != "tw"


def _bracketed(name: str, found: re.Match[str]) -> bool:
    return re.search(r"[(\[][^)\]]*$", name[: found.start()]) is not None
