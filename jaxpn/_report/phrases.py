"""Sentences and numbers as a non-statistician can quote them. Nothing here imports JAX."""

import re
import unicodedata
from typing import Any, NamedTuple

TITLES = {
    "pn": "probability of necessity",
    "ps": "probability of sufficiency",
    "prevented": "probability that the exposure prevented the outcome",
    "preventable": "probability that the exposure would have prevented the outcome",
    "pns": "probability of necessity and sufficiency",
}
# Whom a measure is about, and what would have happened to a share of them.
_CLAIMS = {
    "pn": ("those with {treated} who had {event}", "would not have had it with {control}"),
    "ps": ("those with {control} who did not have {event}", "would have had it with {treated}"),
    "prevented": ("those with {treated} who did not have {event}", "would have had it with {control}"),
    "preventable": ("those with {control} who had {event}", "would not have had it with {treated}"),
    "pns": ("everyone", "would have {event} with {treated} but not with {control}"),
}


class Wording(NamedTuple):
    """The arms and the outcome in the user's own names and values."""

    treated: str = "the exposure"
    control: str = "no exposure"
    event: str = "the outcome"
    group: str | None = None
    where: str | None = None
    titles: tuple[tuple[str, str], ...] = ()  # columns, and the labels that their file gives them

    def spoken(self) -> "Wording":
        """With the columns' labels in place of their names."""
        titles = {name: f"“{title}”" for name, title in self.titles if title != name}
        names = "|".join(map(re.escape, titles))

        def speak(text: Any) -> Any:
            pattern = rf"(^\(?| and \(?| or )({names})(?= [=<>!])"
            return text and re.sub(pattern, lambda match: match[1] + titles[match[2]], text)

        return Wording(*map(speak, self[:-1])) if titles else self


def printable(text: Any) -> str:
    """With control characters spelled out, so that a value cannot steer a terminal or reorder a line."""
    return "".join(ascii(character)[1:-1] if _is_control(character) else character for character in str(text))


def _is_control(character: str) -> bool:
    reorders = "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"
    return reorders or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")


def percent(share: float) -> str:
    """One decimal, or as many more as it takes not to round to none, half or all."""
    digits = next((d for d in range(1, 7) if round(100 * share, d) not in (0, 50, 100)), 0)
    return f"{100 * share:.{digits}f}%"


def confidence(level: float) -> str:
    return f"{100 * level:.10g}%"


def span(low: float, high: float) -> str:
    return f"{low:.4f} to {high:.4f}"


def answer(result: Any, wording: Wording, distrust: str | None = None) -> list[str]:
    """The estimate, its interval, and what they say of the 50% line, unless `distrust` stands for that."""
    lower, upper, low, high = map(percent, (result.lower, result.upper, *result.interval()))
    wording = wording.spoken()
    people, fate = (part.format(**wording._asdict()) for part in _CLAIMS[result.measure])
    share = lower if lower == upper else f"{lower} to {upper}"
    among = ", and ".join(filter(None, (wording.where, wording.group)))
    opening = f"Where {among}, of" if among else "Of"
    claim = f"{opening} {people}, an estimated {share} {fate}."
    level, pvalue = confidence(result.level), result.pvalue(0.5)
    least, most = result.interval(side="lower")[0], result.interval(side="upper")[1]
    evidence = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
    test = f"one-sided {level} lower limit {percent(least)}, {evidence}"
    ends = result.interval()
    finding = "Only a one-sided test shows" if ends[0] <= 0.5 <= ends[1] else "The data show"
    if result.level < 0.8:
        verdict = (
            f"{level} confidence is too little to tell whether it is above 50%; the usual level is 0.95."
        )
    elif distrust:
        verdict = distrust
    elif least > 0.5:
        verdict = f"{finding} that it is above 50%, that is, more likely than not ({test})."
    elif most < 0.5:
        verdict = f"{finding} that it is below 50% (one-sided {level} upper limit {percent(most)})."
    elif result.lower > 0.5:
        verdict = f"The data do not settle whether it is above 50% ({test})."
    else:  # the p-value is then large however many people there are, and would read as evidence against
        verdict = "The data do not settle whether it is above 50%: shares on both sides of that fit them."
    return [
        claim,
        f"Allowing for chance, the share is between {low} and {high} ({level} confidence).",
        verdict,
    ]
