"""How each covariate is to be encoded, decided from the summaries of all the rows.

A number is standardized. A category is dummy coded, with an indicator for each level but the reference, and
each indicator is standardized too. A missing value is given the mean and an indicator of its own (the
missing-indicator method).

The rows may be `partial`, that is, only the first of those that will be encoded. Whatever is constant or rare
in them is then kept, and there is room for levels that have not been seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xxhash

from jaxpn._coding.merges import merged
from jaxpn._coding.moments import Moments, merge_moments
from jaxpn._coding.spans import MULTIPLIERS, Span, span
from jaxpn._coding.summary import MAX_LEVELS, ColumnSummary, too_many_levels
from jaxpn._coding.values import stray_word
from jaxpn._errors import InputError
from jaxpn._table.spelling import Value, flag, key, listing, names_identifier, order, quote

FEW_LEVELS = 12  # up to this many, no level is pooled
RARE_ROWS = 5  # a level with fewer rows says too little to be worth a column
MAX_KEPT_LEVELS = 200  # this bounds the encoded columns of one covariate
SMALLEST_INDICATOR_SCALE = 0.2  # keeps a rare level's value below 5
FARTHEST = 1e6  # standard deviations; new data may lie so far out that float32 would overflow

_REFERENCE = -1  # the slot of the reference level, which has no column
_MAX_PARTIAL_LEVELS = MAX_KEPT_LEVELS // 2  # half of the columns are for seen levels, and half are spare
_SPARE_ROWS = 0.5  # a spare column is centred as if so many rows had it, since none has yet
_INDICATOR_TOLERANCE = 1e-4  # relative; it allows for rounding in a variance

# A standard deviation is mere rounding up to this share of the mean, or up to the second number.
_RELATIVE_ROUNDING = 1e-15
_ABSOLUTE_ROUNDING = 1e-300

_FEWEST_IDENTIFIER_ROWS = 20  # in fewer rows, any covariate may well have a value for each
_IDENTIFIER_LEVELS_PER_ROW = 0.9  # a category with so many levels is an identifier with a few repeats
_CONSECUTIVE_TOLERANCE = 1e-6  # relative; it allows for rounding in a standard deviation


@dataclass
class Plan:
    """How one covariate is encoded: columns for its value, and then an indicator if values are missing.

    An encoded column is (x - centre) / scale, where x is the number or an indicator.

    Attributes:
        name: the covariate's name.
        kind: "number", "date" or "category", or "empty" if it has no values.
        features, centres, scales: the name, centre and scale of each encoded column.
        slots: for each level's `key`, the index of its encoded column, or -1 for the reference level.
        pool: the slot that rare levels share and unseen ones join, if any were pooled.
        spare: how many of the last value columns are for levels without a slot, which share them by a hash.
        flags_missing: whether the last column indicates a missing value.
        notes: what was imputed, pooled or left out.
        identifier: whether the covariate seems to have a value for each row.
        exact: whether spellings that differ in case are different levels.
        warnings: a warning if spellings were merged.
    """

    name: str
    kind: str
    features: list[str] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    slots: dict[Value, int] = field(default_factory=dict)
    pool: int | None = None
    spare: int = 0
    flags_missing: bool = False
    notes: list[str] = field(default_factory=list)
    identifier: bool = False
    exact: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def value_width(self) -> int:
        """Return the number of encoded columns, not counting the indicator of missing values."""
        return len(self.features) - int(self.flags_missing)

    def slot_of(self, value: Value) -> int:
        """Return the slot of a value, or `value_width` if it has no level, no spare column and no pool."""
        level = key(value, self.exact)
        if self.spare and level not in self.slots:
            # Python's own hash of a text would differ between runs.
            level_hash = xxhash.xxh3_64_intdigest(repr(level).encode())
            return self.value_width - 1 - level_hash % self.spare
        fitted = self.fitted_level(value)
        if fitted is not None:
            return self.slots[fitted]
        return self.value_width if self.pool is None else self.pool

    def fitted_level(self, value: Value) -> Value | None:
        """Return the value's own level, or else the only band that holds it, as 55-64 holds 58; or None."""
        level = key(value, self.exact)
        if level in self.slots:
            return level
        extent = span(level) if isinstance(level, str) else Span(level, level)
        if extent is None:
            return None
        overlapping = self._overlapping_bands(extent)
        if len(overlapping) != 1:
            return None
        band = self._bands[overlapping[0]]
        is_inside = band.low <= extent.low and extent.high <= band.high
        return overlapping[0] if is_inside else None

    def _overlapping_bands(self, extent: Span) -> list[Value]:
        """Return the levels whose bands are in the extent's unit and share a number with it."""
        units = {band.unit for band in self._bands.values()} - {""}
        # A bare number is in the bands' unit only if they have one, and that is not a factor such as "k".
        unit_is_implied = len(units) <= 1 and units.isdisjoint(MULTIPLIERS)
        fits_every_band = unit_is_implied and extent.unit in ("", *units)
        levels = []
        for level, band in self._bands.items():
            overlaps = band.low <= extent.high and extent.low <= band.high
            if overlaps and (fits_every_band or band.unit == extent.unit):
                levels.append(level)
        return levels

    @cached_property
    def _bands(self) -> dict[Value, Span]:
        """Return the range of each level that stands for a range of numbers."""
        spans = {level: span(level) for level in self.slots if isinstance(level, str)}
        return {level: band for level, band in spans.items() if band is not None}

    def add(self, feature: str, centre: float, scale: float) -> None:
        """Add an encoded column."""
        self.features.append(feature)
        self.centres.append(centre)
        self.scales.append(scale)

    def add_indicator(self, feature: str, share: float) -> None:
        """Add the encoded column of an indicator that is 1 in this share of the rows."""
        deviation = math.sqrt(share * (1 - share))
        self.add(feature, centre=share, scale=scale_of(share, deviation))


def scale_of(mean: Any, deviation: Any) -> Any:
    """Return the divisor that standardizes a column with this mean and standard deviation.

    It is the deviation, but at least `SMALLEST_INDICATOR_SCALE` for an indicator. That is recognized by its
    variance, mean (1 - mean), which among numbers from 0 to 1 only zeros and ones have. The arguments may be
    floats or JAX arrays, so booleans are multiplied in place of branches.
    """
    small = deviation * (
        deviation < SMALLEST_INDICATOR_SCALE
    )  # zero for any other, whose square may overflow
    is_indicator = abs(small * small - mean * (1 - mean)) < _INDICATOR_TOLERANCE * small * small
    is_rare_indicator = is_indicator & (small > 0)
    return deviation + is_rare_indicator * (SMALLEST_INDICATOR_SCALE - deviation)


def plan_column(parts: Sequence[ColumnSummary], rows: int, partial: bool = False) -> Plan:
    """Return the plan for one covariate, from its summary in each part of the data's `rows` rows."""
    name = parts[0]["name"]
    parts = [part for part in parts if part["present"]]
    present = sum(part["present"] for part in parts)
    if not present:
        return Plan(name, "empty", notes=[f"The covariate {quote(name)} has no values and was left out."])
    if _is_categorical(name, parts, present):
        plan = _plan_categories(name, parts, present, partial)
    else:
        plan = _plan_numbers(name, parts, partial)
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


def _is_categorical(name: str, parts: Sequence[ColumnSummary], present: int) -> bool:
    """Return whether a covariate is declared categorical or holds words. A doubtful mix is an error."""
    kinds = {part["kind"] for part in parts}
    if "date" in kinds and len(kinds) > 1:
        raise InputError(
            f"Column {quote(name)} holds dates in some files only. Give it one type in every file."
        )
    if any(part["category"] for part in parts):
        return True
    words = [part["word"] for part in parts if part["word"]]
    if words and _is_meant_as_numbers(parts, present):
        word, place = words[0]
        also = f" If its values are categories, name it in {flag('categorical')}."
        raise stray_word(name, word, place, also)
    return bool(words)


def _is_meant_as_numbers(parts: Sequence[ColumnSummary], present: int) -> bool:
    """Return whether numbers fill half the rows, or are most of many values.

    The second holds for measurements beside a frequent "not done".
    """
    if 2 * sum(part["number_rows"] for part in parts) >= present:
        return True
    levels = {key(value) for part in parts for value, _ in part["levels"] or ()}
    word_count = sum(isinstance(level, str) for level in levels)
    number_count = len(levels) - word_count
    return number_count > max(FEW_LEVELS, word_count)


def _plan_numbers(name: str, parts: Sequence[ColumnSummary], partial: bool) -> Plan:
    """Return the plan for numbers or dates, which has one column unless they are constant."""
    rows, mean, deviation = _overall_moments(name, parts)
    plan = Plan(name, "date" if parts[0]["kind"] == "date" else "number")
    is_constant = deviation <= max(abs(mean) * _RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING)
    if is_constant:
        if partial:  # it may vary later, and only its size hints at how much
            plan.add(name, centre=mean, scale=max(abs(mean), 1.0))
        return plan
    plan.add(name, centre=mean, scale=scale_of(mean, deviation))
    if plan.kind == "number":
        plan.identifier = _numbers_identify_rows(name, rows, deviation)
    if labels := sorted({label for part in parts for label in part["labels"]}):
        plan.notes.append(
            f"The covariate {quote(name)} was used as numbers, although some have labels: {listing(labels)}. "
            f"Declare a code that means unknown with {flag('na')}."
        )
    return plan


def _overall_moments(name: str, parts: Sequence[ColumnSummary]) -> Moments:
    """Return the moments of all the parts. One that was counted as levels adds each as a constant sample."""
    samples = []
    for part in parts:
        if part["moments"] is not None:
            samples.append(Moments._make(part["moments"]))
        elif part["levels"] is not None:
            samples += [Moments(rows, mean=float(value), deviation=0.0) for value, rows in part["levels"]]
        else:
            raise too_many_levels(name)
    return merge_moments(samples)


def _numbers_identify_rows(name: str, rows: int, deviation: float) -> bool:
    """Return whether a covariate's spread is that of row numbers, or its name and spread suit an identifier.

    The variance of n consecutive integers is (n² - 1) / 12, and no n distinct integers have a smaller one.
    """
    if rows < _FEWEST_IDENTIFIER_ROWS:
        return False
    consecutive_deviation = math.sqrt((rows**2 - 1) / 12)
    if names_identifier(name) and deviation >= consecutive_deviation / 2:  # half allows for some repeats
        return True
    return math.isclose(deviation, consecutive_deviation, rel_tol=_CONSECUTIVE_TOLERANCE)


def _plan_categories(name: str, parts: Sequence[ColumnSummary], present: int, partial: bool) -> Plan:
    """Return the plan for a categorical covariate that has a value in `present` rows."""
    plan = Plan(name, "category", exact=any(part["exact"] for part in parts))
    counts, spellings = _count_levels(name, parts, plan.exact)
    features = {level: f"{name} = {min(spellings[level])}" for level in counts}
    identifier_levels = _IDENTIFIER_LEVELS_PER_ROW * present
    if partial and len(counts) < max(identifier_levels, FEW_LEVELS):
        _add_levels_with_spares(plan, counts, features)
        return plan
    _add_levels_with_pool(plan, counts, features, present)
    plan.warnings = list(merged(name, [sorted(group) for group in spellings.values()]))
    plan.identifier = present >= _FEWEST_IDENTIFIER_ROWS and len(counts) >= identifier_levels
    return plan


def _count_levels(
    name: str, parts: Sequence[ColumnSummary], exact: bool
) -> tuple[dict[Value, int], dict[Value, set[str]]]:
    """Return each level's number of rows in all the parts, and its spellings."""
    counts: dict[Value, int] = {}
    spellings: dict[Value, set[str]] = {}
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
    return counts, spellings


def _commonest_first(counts: dict[Value, int]) -> list[Value]:
    """Return the levels from the commonest to the rarest, with ties in sorted order."""
    return sorted(counts, key=lambda level: (-counts[level], order(level)))


def _add_levels_with_pool(
    plan: Plan, counts: dict[Value, int], features: dict[Value, str], present: int
) -> None:
    """Add an indicator for each group but the reference. A group is a level, or all the rare levels."""
    levels = sorted(counts, key=order)
    kept = levels
    if len(levels) > FEW_LEVELS:
        common = [level for level in _commonest_first(counts) if counts[level] >= RARE_ROWS]
        kept = sorted(common[:MAX_KEPT_LEVELS], key=order)
    group_features = [features[level] for level in kept]
    group_rows = [counts[level] for level in kept]
    pooled_rows = present - sum(group_rows)
    if pooled_rows:
        group_features.append(f"{plan.name} = (rare)")
        group_rows.append(pooled_rows)

    # The largest group is the reference. Of two it is the first, so that no/yes is encoded just as 0/1 is.
    reference = 0 if len(group_rows) <= 2 else group_rows.index(max(group_rows))
    group_slots = []
    for group, (feature, rows) in enumerate(zip(group_features, group_rows, strict=True)):
        if group == reference:
            group_slots.append(_REFERENCE)
        else:
            group_slots.append(len(plan.features))
            plan.add_indicator(feature, rows / present)
    plan.slots = dict.fromkeys(levels, group_slots[-1])  # the last group is the pool, if there is one
    plan.slots.update(zip(kept, group_slots, strict=False))

    if not pooled_rows:
        return
    plan.pool = group_slots[-1]
    name = quote(plan.name)
    if kept:
        plan.notes.append(
            f"Of the {len(levels):,} categories of {name}, the {len(levels) - len(kept):,} rarest "
            f"({pooled_rows:,} rows) were pooled."
        )
    else:
        plan.notes.append(f"No category of {name} has {RARE_ROWS} rows, so its values were not used.")


def _add_levels_with_spares(plan: Plan, counts: dict[Value, int], features: dict[Value, str]) -> None:
    """Add an indicator for each seen level but the commonest, however rare, and spare ones for later levels.

    The more levels were seen only once, the more are still to come, as in the Good-Turing estimate. There
    are two spare columns for each of them, one for each level that is too many to keep, and one more.
    """
    present = sum(counts.values())
    reference, *others = _commonest_first(counts)[:_MAX_PARTIAL_LEVELS]
    plan.slots[reference] = _REFERENCE
    for level in others:
        plan.slots[level] = len(plan.features)
        plan.add_indicator(features[level], counts[level] / present)

    seen_once = sum(rows == 1 for rows in counts.values())
    without_slot = len(counts) - len(plan.slots)
    plan.spare = min(1 + 2 * seen_once + without_slot, _MAX_PARTIAL_LEVELS)
    for number in range(1, plan.spare + 1):
        plan.add_indicator(f"{plan.name} = (other {number})", _SPARE_ROWS / present)
