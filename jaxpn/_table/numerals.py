"""Numbers as people write them: decimal commas, thousands separators and currency signs."""

import re
from collections.abc import Iterable
from functools import cache

from jaxpn._table.spelling import Number, plain

_INFINITIES = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_LONGEST_NUMBER = 400  # characters; a longer text is not worth matching
_LONGEST_INTEGER = 300  # characters; an integer of this length still converts to a finite float
_WITH_UNIT = re.compile(
    r"(?P<sign>[-+]?)(?P<prefix>[$€£¥]) ?(?P<after_prefix>.+)|(?P<before_suffix>.+?) ?(?P<suffix>[%$€£¥])"
)

_WHOLE_NUMBER = re.compile(r"[1-9]\d{0,17}", re.ASCII)
# Repeated digits, such as 99, 888 or 998, are codes for missing values on any scale.
_MISSING_CODE = re.compile(r"(\d)\1+|9{2,}\d|9[78]")
_GROUP_DIGITS = 3  # between two thousands separators
_OTHER_SCALE = 10  # a number that is more than so many times another is on a different scale
_LARGEST_OF_TWO_DIGITS = 99


@cache
def _number_pattern(decimal: str, thousands: str | None) -> re.Pattern[str]:
    """Return the pattern of a number with these marks. Its group "mark" is the thousands separator used."""
    if thousands is None:
        other_mark = "," if decimal == "." else "."
        thousands = other_mark + " '’"
    whole_part = r"\d+"
    if thousands:
        # Groups of two before the last group of three are the Indian style: 12,34,567.
        marks = re.escape(thousands)
        whole_part += rf"|[1-9]\d{{0,2}}(?P<mark>[{marks}])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    point = re.escape(decimal)
    mantissa = rf"(?:{whole_part})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eE][-+]?\d+)?", re.ASCII)


def parse_number(text: str, decimal: str = ".", thousands: str | None = "") -> Number | None:
    """Return the number that a tidy text spells, or None.

    `thousands` holds the marks that may separate thousands. None allows every usual one.
    """
    text = text.replace("−", "-")
    if len(text) > _LONGEST_NUMBER:
        return None
    match = _number_pattern(decimal, thousands).fullmatch(text)
    if match is None:
        return float(text.replace("∞", "inf")) if text.lower() in _INFINITIES else None
    if match.lastgroup == "mark":
        text = text.replace(match["mark"], "")
    if len(text) <= _LONGEST_INTEGER and text.lstrip("+-").isdigit():
        return int(text)
    return plain(float(text.replace(decimal, ".")))


def split_unit(text: str) -> tuple[str, str]:
    """Return the text without a currency or percent sign, and that sign, which is empty if there is none."""
    match = _WITH_UNIT.fullmatch(text)
    if match is None:
        return text, ""
    if match["prefix"]:
        return match["sign"] + match["after_prefix"], match["prefix"]
    return match["before_suffix"], match["suffix"]


def decimal_evidence(texts: Iterable[str]) -> tuple[dict[str, int], str | None]:
    """Return the votes for each decimal mark, and the first text that is a number under both, as 1,234 is.

    A text votes for "." or "," if it is a number with that decimal mark and not with the other.
    """
    votes = {".": 0, ",": 0}
    first_ambiguous = None
    for text in texts:
        if "." not in text and "," not in text:
            continue
        fits_point = parse_number(text, ".", None) is not None
        fits_comma = parse_number(text, ",", None) is not None
        if fits_point and fits_comma:
            first_ambiguous = first_ambiguous or text
        elif fits_point:
            votes["."] += 1
        elif fits_comma:
            votes[","] += 1
    return votes, first_ambiguous


def beside_thousands(texts: Iterable[str], mark: str) -> list[str]:
    """Return the whole numbers which suggest that the mark separates thousands, as 620 does beside 1.033.

    They would be on another scale than the smallest number with the mark, if that were the decimal mark. The
    column must have no number that proves it to be so.
    """
    unsigned = [text.lstrip("+-−") for text in texts]
    marked = [text for text in unsigned if mark in text and parse_number(text, mark) is not None]
    whole = [text for text in unsigned if _WHOLE_NUMBER.fullmatch(text) and not _MISSING_CODE.fullmatch(text)]
    # A writer that separates thousands would not have left 1033 without its mark.
    if not marked or any(len(text) > _GROUP_DIGITS for text in whole):
        return []
    threshold = _OTHER_SCALE * min(parse_number(text, mark) or 0 for text in marked)
    if any(text.endswith("0") for text in marked):
        # A writer that keeps the zero of 1.240 would have written 620.000, so any three digits are suspect.
        threshold = min(threshold, _LARGEST_OF_TWO_DIGITS)
    return [text for text in whole if int(text) > threshold]
