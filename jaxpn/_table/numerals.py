"""Numbers as people write them: decimal commas, thousands separators and currency signs."""

import re
from collections.abc import Iterable
from functools import cache

from jaxpn._table.spelling import Number, plain

_INFINITIES = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_WHOLE, _CODE = re.compile(r"[1-9]\d{0,17}", re.ASCII), re.compile(r"(\d)\1+|9{2,}\d|9[78]")
_UNIT = re.compile(r"([-+]?)([$€£¥]) ?(.+)|(.+?) ?([%$€£¥])")


@cache
def _grammar(decimal: str, thousands: str | None) -> re.Pattern[str]:
    marks = re.escape(("," if decimal == "." else ".") + " '’" if thousands is None else thousands)
    point = re.escape(decimal)
    # Groups of two before the last group of three are the Indian style: 12,34,567.
    grouped = rf"|[1-9]\d{{0,2}}(?P<mark>[{marks}])(?:\d{{2,3}}(?P=mark))*\d{{3}}" if marks else ""
    return re.compile(rf"[-+]?(?:(?:\d+{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def parse_number(text: str, decimal: str = ".", thousands: str | None = "") -> Number | None:
    """The number that a tidy text spells, if any. `thousands=None` allows every usual separator."""
    text = text.replace("−", "-")
    match = _grammar(decimal, thousands).fullmatch(text) if len(text) <= 400 else None
    if match is None:
        return float(text.replace("∞", "inf")) if text.lower() in _INFINITIES else None
    if match.lastgroup:
        text = text.replace(match["mark"], "")
    if len(text) <= 300 and text.lstrip("+-").isdigit():
        return int(text)
    return plain(float(text.replace(decimal, ".")))


def split_unit(text: str) -> tuple[str, str]:
    """The text without a currency or percent sign, and that sign."""
    match = _UNIT.fullmatch(text)
    if match is None:
        return text, ""
    return (match[1] + match[3], match[2]) if match[2] else (match[4], match[5])


def decimal_evidence(texts: Iterable[str]) -> tuple[dict[str, int], str | None]:
    """How many texts are numbers under one decimal mark only, and a text that reads both ways (1,234)."""
    votes, ambiguous = {".": 0, ",": 0}, None
    for text in texts:
        if "." in text or "," in text:
            point, comma = parse_number(text, ".", None), parse_number(text, ",", None)
            if point is not None and comma is not None:
                ambiguous = ambiguous or text
            elif point is not None or comma is not None:
                votes["." if comma is None else ","] += 1
    return votes, ambiguous


def beside_thousands(texts: Iterable[str], mark: str) -> list[str]:
    """Whole numbers which suggest that the mark separates thousands, as 620 does beside 1.033.

    The column must have no number that proves the mark to be the decimal one.
    """
    texts = [text.lstrip("+-−") for text in texts]
    marked = [text for text in texts if mark in text and parse_number(text, mark) is not None]
    # Repeated digits, such as 99, 888 or 998, are codes for missing values on any scale.
    whole = [text for text in texts if _WHOLE.fullmatch(text) and not _CODE.fullmatch(text)]
    if not marked or any(len(text) > 3 for text in whole):
        return []
    least = 10 * min(parse_number(text, mark) or 0 for text in marked)
    # A writer that keeps the zero of 1.240 would have written 620.000.
    padded = any(text.endswith("0") for text in marked)
    return [text for text in whole if int(text) > (min(least, 99) if padded else least)]
