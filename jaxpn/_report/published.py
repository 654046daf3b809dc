"""What an answer from a published ratio rests on."""

from jaxpn._report import hidden_bias
from jaxpn._report.phrases import assumed, confidence
from jaxpn._report.records import Answer

_CONVERSIONS = {
    "risk": "the ratio times the baseline",
    "odds": "the risk whose odds are the ratio times the baseline's",
    "hazard": "one minus the baseline's complement to the power of the ratio",
    "rate": "one minus the baseline's complement to the power of the ratio",
}


def account(answer: Answer) -> str:
    settings = answer.settings
    (low, high), baseline = settings["interval"], settings["baseline"]
    ends = baseline if isinstance(baseline, list) else [baseline]
    risk = "not given" if baseline is None else " to ".join(f"{100 * own:.6g}%" for own in ends)
    return (
        f"Published {settings['kind']} ratio: {settings['ratio']:g} ({confidence(answer.level)} interval "
        f"{low:g} to {high:g}). Baseline risk, without the exposure: {risk}."
    )


def assumptions(answer: Answer) -> list[str]:
    kind, baseline = answer.settings["kind"], answer.settings["baseline"]
    told = [
        "The bounds are for a group: people like those in the study, at its dose. They apply to one person "
        "only as a member of that group.",
        assumed(
            "the published interval is right, and the study has no bias from how people were chosen or "
            "measured"
        ),
    ]
    if baseline is None:
        told.append("With no baseline risk, the bounds hold whatever it is.")
    else:
        is_range = isinstance(baseline, list)
        known = "lies in the given range" if is_range else "is known exactly; a range allows for doubt"
        risk = "the risk that these people would have without the exposure"
        told.append(assumed(f"the baseline is {risk}, and {known}"))
    if kind != "risk":
        told.append(
            "If the ratio was adjusted for covariates, it is assumed that the baseline is that of people who "
            "share them, and that the ratio holds for those people."
        )
    if kind in ("hazard", "rate"):
        told.append(
            f"A {kind} ratio answers whether the event would have come by then, not whether it came sooner. "
            + assumed("it is constant over the baseline's period, in which nothing else rules the event out")
        )
    return told


def methods(answer: Answer) -> str:
    settings, estimand = answer.settings, answer.estimand
    told = [
        f"We bounded the {estimand.title} from a published {settings['kind']} ratio, without assuming "
        f"monotonicity. The bounds are those of {estimand.source}."
    ]
    if settings["baseline"] is not None:
        told.append(f"The risk with the exposure was taken as {_CONVERSIONS[settings['kind']]}.")
    if not isinstance(settings["baseline"], float):
        told.append("Each bound is the worst over the possible baseline risks.")
    limits = (
        "Each side's standard error was read off the published interval on the log scale, and the "
        f"{confidence(answer.level)} confidence interval has the critical value of Imbens and Manski (2004)."
    )
    version = f"Computations used jaxpn {settings['versions']['jaxpn']}."
    return " ".join([*told, *hidden_bias.method(answer), limits, version])
