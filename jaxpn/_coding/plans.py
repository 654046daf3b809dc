"""How each covariate is to be encoded, decided from the summaries of all the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xxhash

from jaxpn._coding.merges import merged
from jaxpn._coding.moments import Moments, merge_moments
from jaxpn._coding.selection import _MULTIPLIERS
from jaxpn._coding.spans import Span, span
from jaxpn._coding.summary import MAX_LEVELS, ColumnSummary, too_many_levels
from jaxpn._coding.values import stray_word
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, key, listing, names_identifier, order, quote

FEW_LEVELS = 12  # up to this many, no level is pooled
RARE_ROWS = 5
MAX_KEPT_LEVELS = 200
SMALLEST_INDICATOR_SCALE = 0.2  # keeps a rare level's value below 5
FARTHEST = 1e6  # standard deviations; new data may lie so far out that float32 would overflow


@dataclass
class Plan:
    """One covariate's encoded columns: its own, then an indicator if values are missing."""

    name: str
    kind: str  # "number", "date" or "category"
    features: list[str] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    slots: dict[Value, int] = field(default_factory=dict)  # each level's column; -1 for the reference level
    pool: int | None = None  # the slot of rare levels, which unseen ones join
    spare: int = 0  # its last columns, which levels without a slot share by their hash
    flags_missing: bool = False
    notes: list[str] = field(default_factory=list)
    identifier: bool = False
    exact: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def own_width(self) -> int:
        return len(self.features) - self.flags_missing

    def slot_of(self, value: Any) -> int:
        """A level that has none is given `own_width`, unless there is a pool or a spare column."""
        level = key(value, self.exact)
        if self.spare and level not in self.slots:
            return self.own_width - 1 - xxhash.xxh3_64_intdigest(repr(level).encode()) % self.spare
        if (fitted := self.fitted_level(value)) is not None:
            return self.slots[fitted]
        return self.own_width if self.pool is None else self.pool

    def fitted_level(self, value: Value) -> Value | None:
        """Return the value's own level, or else the only band that holds it, as 55-64 holds 58; or None."""
        level = key(value, self.exact)
        if level in self.slots:
            return level
        extent = span(level) if isinstance(level, str) else Span(level, level)
        if extent is None:
            return None
        units = {band.unit for band in self._bands.values()} - {""}
        # A bare number is in the bands' unit only if they have one, and that is not a factor such as "k".
        is_plain = len(units) <= 1 and units.isdisjoint(_MULTIPLIERS)
        touched = [
            (name, band)
            for name, band in self._bands.items()
            if band.low <= extent.high and extent.low <= band.high
            if band.unit == extent.unit or (is_plain and extent.unit in ("", *units))
        ]
        if len(touched) != 1:
            return None
        name, band = touched[0]
        return name if band.low <= extent.low and extent.high <= band.high else None

    @cached_property
    def _bands(self) -> dict[Value, Span]:
        """The levels that stand for a range of numbers."""
        spans = {level: span(level) for level in self.slots if isinstance(level, str)}
        return {level: band for level, band in spans.items() if band is not None}

    def add(self, feature: str, centre: float, scale: float) -> None:
        self.features.append(feature)
        self.centres.append(centre)
        self.scales.append(scale)

    def add_indicator(self, feature: str, share: float) -> None:
        self.add(feature, share, scale_of(share, math.sqrt(share * (1 - share))))


def scale_of(mean: Any, deviation: Any) -> Any:
    """A column's divisor, for numbers or arrays. Only zeros and ones have an indicator's variance."""
    small = deviation * (deviation < SMALLEST_INDICATOR_SCALE)
    is_rare = (abs(small * small - mean * (1 - mean)) < 1e-4 * small * small) & (small > 0)
    return deviation + is_rare * (SMALLEST_INDICATOR_SCALE - deviation)


def plan_column(parts: Sequence[ColumnSummary], rows: int, partial: bool = False) -> Plan:
    name = parts[0]["name"]
    parts = [part for part in parts if part["present"]]
    present = sum(part["present"] for part in parts)
    if not present:
        return Plan(name, "empty", notes=[f"The covariate {quote(name)} has no values and was left out."])
    kinds = {part["kind"] for part in parts}
    if "date" in kinds and len(kinds) > 1:
        raise InputError(
            f"Column {quote(name)} holds dates in some files only. Give it one type in every file."
        )
    words = [part["word"] for part in parts if part["word"]]
    declared = any(part["category"] for part in parts)
    if words and not declared and _meant_as_numbers(parts, present):
        also = f" If its values are categories, name it in {flag('categorical')}."
        raise stray_word(name, words[0][0], words[0][1], also)
    plan = _categories(name, parts, present, partial) if declared or words else _numbers(name, parts, partial)
    if present < rows:
        plan.add_indicator(f"{name} is missing", 1 - present / rows)
        plan.flags_missing = True
        plan.notes.append(
            f"The covariate {quote(name)} is missing in {rows - present:,} of {rows:,} rows. "
            "They were given its average and an indicator."
        )
    if not plan.features and not plan.notes:
        plan.notes.append(f"The covariate {quote(name)} is constant and was left out.")
    return plan


def _meant_as_numbers(parts: Sequence[ColumnSummary], present: int) -> bool:
    """Whether numbers fill most rows, or are most of many values, as beside a frequent "not done"."""
    values = {key(value) for part in parts for value, _ in part["levels"] or ()}
    words = sum(isinstance(value, str) for value in values)
    most_rows = 2 * sum(part["number_rows"] for part in parts) >= present
    return most_rows or len(values) - words > max(FEW_LEVELS, words)


def _numbers(name: str, parts: Sequence[ColumnSummary], partial: bool) -> Plan:
    def pieces(part: ColumnSummary) -> list[Moments]:
        if part["moments"] is not None:
            return [Moments(*part["moments"])]
        if part["levels"] is None:
            raise too_many_levels(name)
        return [Moments(rows, float(value), 0.0) for value, rows in part["levels"]]

    rows, mean, deviation = merge_moments(piece for part in parts for piece in pieces(part))
    plan = Plan(name, "date" if parts[0]["kind"] == "date" else "number")
    if deviation <= max(abs(mean) * 1e-15, 1e-300):  # anything less is rounding
        if partial:
            plan.add(name, mean, max(abs(mean), 1.0))
        return plan
    plan.add(name, mean, scale_of(mean, deviation))
    consecutive = math.sqrt((rows**2 - 1) / 12)  # no distinct integers lie closer together
    if plan.kind == "number" and rows >= 20:
        named_so = names_identifier(name) and deviation >= consecutive / 2
        plan.identifier = named_so or math.isclose(deviation, consecutive, rel_tol=1e-6)
    if labels := sorted({label for part in parts for label in part["labels"]}):
        plan.notes.append(
            f"The covariate {quote(name)} was used as numbers, although some have labels: {listing(labels)}. "
            f"Declare a code that means unknown with {flag('na')}."
        )
    return plan


def _categories(name: str, parts: Sequence[ColumnSummary], present: int, partial: bool) -> Plan:
    counts: dict[Value, int] = {}
    spellings: dict[Value, set[str]] = {}
    exact = any(part["exact"] for part in parts)
    for part in parts:
        if part["levels"] is None:
            if part["moments"] is None:
                raise too_many_levels(name)
            raise InputError(
                f"Column {quote(name)} holds numbers in some files and categories in others. "
                f"Give it one type in every file, or name it in {flag('categorical')}."
            )
        for value, rows in part["levels"]:
            level = key(value, exact)
            counts[level] = counts.get(level, 0) + rows
            spellings.setdefault(level, set()).add(str(value))
    if len(counts) > MAX_LEVELS:
        raise too_many_levels(name)

    levels = sorted(counts, key=order)
    if partial and len(levels) < max(0.9 * present, FEW_LEVELS):
        return _open_categories(Plan(name, "category", exact=exact), counts, spellings)
    kept = levels
    if len(levels) > FEW_LEVELS:
        common = sorted((level for level in levels if counts[level] >= RARE_ROWS), key=lambda v: -counts[v])
        kept = sorted(common[:MAX_KEPT_LEVELS], key=order)
    pooled = present - sum(counts[level] for level in kept)
    groups = [(f"{name} = {min(spellings[level])}", counts[level]) for level in kept]
    groups += [(f"{name} = (rare)", pooled)] * bool(pooled)
    # Of two levels the first is the reference, so that no/yes is encoded just as 0/1 is.
    reference = 0 if len(groups) <= 2 else max(range(len(groups)), key=lambda i: groups[i][1])
    slots = [-1 if i == reference else i - (i > reference) for i in range(len(groups))]

    plan = Plan(name, "category", pool=slots[-1] if pooled else None, exact=exact)
    plan.warnings = list(merged(name, [sorted(own) for own in spellings.values()]))
    plan.slots = dict.fromkeys(levels, slots[-1]) | dict(zip(kept, slots, strict=False))
    for feature, rows in groups[:reference] + groups[reference + 1 :]:
        plan.add_indicator(feature, rows / present)
    plan.identifier = present >= 20 and len(levels) >= 0.9 * present
    if pooled and kept:
        plan.notes.append(
            f"Of the {len(levels):,} categories of {quote(name)}, the {len(levels) - len(kept):,} rarest "
            f"({pooled:,} rows) were pooled."
        )
    elif pooled:
        plan.notes.append(f"No category of {quote(name)} has {RARE_ROWS} rows, so its values were not used.")
    return plan


def _open_categories(plan: Plan, counts: dict[Value, int], spellings: dict[Value, set[str]]) -> Plan:
    """Every level that was seen gets a slot. The more were seen only once, the more are still to come."""
    present, common = sum(counts.values()), sorted(sorted(counts, key=order), key=lambda v: -counts[v])
    kept = common[: MAX_KEPT_LEVELS // 2]
    plan.slots = {level: slot for slot, level in enumerate(kept, -1)}
    plan.spare = min(1 + 2 * list(counts.values()).count(1) + len(common) - len(kept), MAX_KEPT_LEVELS // 2)
    for level in kept[1:]:
        plan.add_indicator(f"{plan.name} = {min(spellings[level])}", counts[level] / present)
    for number in range(plan.spare):
        plan.add_indicator(f"{plan.name} = (other {number + 1})", 0.5 / present)
    return plan
