"""What an answer from a published ratio rests on."""

from jaxpn._report import hidden_bias
from jaxpn._report.phrases import assumed, confidence
from jaxpn._report.records import Answer

_CONVERSIONS = {  # how each kind of ratio gives the risk with the exposure
    "risk": "the ratio times the baseline",
    "odds": "the risk whose odds are the ratio times the baseline's",
    "hazard": "one minus the baseline's complement to the power of the ratio",
    "rate": "one minus the baseline's complement to the power of the ratio",
}


def account(answer: Answer) -> str:
    """Return the figures that were given: the ratio, its interval and the baseline risk."""
    settings = answer.settings
    low, high = settings["interval"]
    baseline = settings["baseline"]
    if baseline is None:
        risk = "not given"
    else:
        ends = baseline if isinstance(baseline, list) else [baseline]
        risk = " to ".join(f"{100 * end:.6g}%" for end in ends)
    return (
        f"Published {settings['kind']} ratio: {settings['ratio']:g} ({confidence(answer.level)} interval "
        f"{low:g} to {high:g}). Baseline risk, without the exposure: {risk}."
    )


def assumptions(answer: Answer) -> list[str]:
    """Return what is assumed of the study, of the baseline risk and of the kind of ratio."""
    kind = answer.settings["kind"]
    baseline = answer.settings["baseline"]
    sentences = [
        "The bounds are for a group: people like those in the study, at its dose. They apply to one person "
        "only as a member of that group.",
        assumed(
            "the published interval is right, and the study has no bias from how people were chosen or "
            "measured"
        ),
    ]
    if baseline is None:
        sentences.append("With no baseline risk, the bounds hold whatever it is.")
    else:
        is_range = isinstance(baseline, list)
        known = "lies in the given range" if is_range else "is known exactly; a range allows for doubt"
        risk = "the risk that these people would have without the exposure"
        sentences.append(assumed(f"the baseline is {risk}, and {known}"))
    if kind != "risk":
        sentences.append(
            "If the ratio was adjusted for covariates, it is assumed that the baseline is that of people who "
            "share them, and that the ratio holds for those people."
        )
    if kind in ("hazard", "rate"):
        sentences.append(
            f"A {kind} ratio answers whether the event would have come by then, not whether it came sooner. "
            + assumed("it is constant over the baseline's period, in which nothing else rules the event out")
        )
    return sentences


def methods(answer: Answer) -> str:
    """Return how the answer was computed, as a paragraph for a paper."""
    settings = answer.settings
    estimand = answer.estimand
    sentences = [
        f"We bounded the {estimand.title} from a published {settings['kind']} ratio, without assuming "
        f"monotonicity. The bounds are those of {estimand.source}."
    ]
    if settings["baseline"] is not None:
        sentences.append(f"The risk with the exposure was taken as {_CONVERSIONS[settings['kind']]}.")
    if not isinstance(settings["baseline"], float):  # a range, or none
        sentences.append("Each bound is the worst over the possible baseline risks.")
    limits = (
        "Each side's standard error was read off the published interval on the log scale, and the "
        f"{confidence(answer.level)} confidence interval has the critical value of Imbens and Manski (2004)."
    )
    version = f"Computations used jaxpn {settings['versions']['jaxpn']}."
    return " ".join([*sentences, *hidden_bias.method(answer), limits, version])
