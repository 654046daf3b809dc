"""What a check of the rows may find, as plain data that hosts can exchange, and the words for it."""

from typing import Any, NamedTuple

from jaxpn._coding.status import CASE_CONTROL_REMEDY, COMPETING_REMEDY
from jaxpn._table.spelling import flag

# The options that a message may name.
_OPTIONS = ("na", "where", "cluster", "frequency", "weights", "propensity", "treated", "strata")


class Finding(NamedTuple):
    """One result of a check. Its `str` is the message for the user.

    The gravity is "note", "warning", "reading" for a warning about how the data were read, which comes first,
    or "doubt" for a warning that withholds the verdict.
    """

    gravity: str
    kind: str  # the key of its message
    facts: dict[str, Any]  # the values that fill the message's blanks

    def __str__(self) -> str:
        option_names = {option: flag(option) for option in _OPTIONS}
        return _MESSAGES[self.kind].format(**option_names, **self.facts)


def found(gravity: str, kind: str, **facts: Any) -> Finding:
    """Return a finding whose facts are given as keywords."""
    return Finding(gravity, kind, facts)


_MESSAGES = {
    "said": "{text}",  # for a message that was worded elsewhere
    "copied rows": (
        "From {copy} on, the arms and outcomes repeat those from {original} on. If one part of the data is a "
        "copy of another, its people count twice: leave it out."
    ),
    "counts": (
        "{name} looks like counts, with one row for each kind of person, yet each row was taken for one "
        "person. If it holds counts, name it in {frequency}{instead}."
    ),
    "repeats": (
        "{name} repeats: {among}{rows:,} rows have {values:,} different values. Each row was counted as an "
        "independent person. If the rows are one person's visits, periods or endpoints, keep one for each, "
        "as with {where}. Only if each row has an outcome of its own, as each eye or each member of a "
        "household does, name the column in {cluster}."
    ),
    "start-stop rows": (
        "By {name}, one person's follow-up seems to be split over several rows. Start-stop rows and delayed "
        "entry are not supported: each row was counted as a person followed from time 0, which understates "
        "the risks, with {cluster} too. If everyone starts at 0 and keeps one arm, keep for each person the "
        "row of their first event, or else their last row, and leave out the column of starts."
    ),
    "several endpoints": (
        "By {name}, the rows are of several endpoints, which were pooled as if they were one. Choose one "
        "with {where}; {cluster} does not keep them apart."
    ),
    "delayed entry": (
        "{name} looks like the time at which people entered the study, on the scale of {time}. Delayed entry "
        "(left truncation) is not supported: all were counted as at risk from time 0, which understates the "
        "risks. Keep those who entered at 0 with {where}, or ask about the time since entry. Only if all "
        "were followed from time 0, leave that column out of the data."
    ),
    "censored deaths": (
        "By {name}, some of those who were counted as censored died. "
        + COMPETING_REMEDY
        + " Only if they died after their follow-up ended, leave that column out of the data."
    ),
    "recoded deaths": (
        "Many rows without the event have {name} = {time:g}, more in one arm than in the other, though "
        "follow-up does not end there. If that time stands in for a death or another competing event, the "
        "answer is biased, as it would be if they were censored. Competing events are not supported: give "
        'their true times, and use missing="bound".'
    ),
    "matched sets": (
        "Nearly every set of {name} has exactly one case, as if controls were matched to cases. "
        + CASE_CONTROL_REMEDY
    ),
    "selected outcome": (
        "{condition} leaves out {rows:,} rows for their outcome, so those that remain do not show the risks. "
        "Keep them. A value that means unknown can be declared with {na}."
    ),
    "outcome as weight": (
        "Nearly all of the weight {name} lies on the rows with the event, as if it were an amount that comes "
        "with it. {weights} is only for sampling weights, and the share of an amount is not supported. Leave "
        "it out to ask about the event itself."
    ),
    "far values": (
        "The covariate {name} has {values}, far from its other values ({low:.6g} to {high:.6g}), and was "
        "used as it is. If that is a slip, correct it. If it means unknown, declare it missing with {na}."
    ),
    "one arm": (
        "There are no {role} where {name} is {values}. The answer there rests on the model alone. Leave "
        "those rows out with {where}; to merge them with others would only hide that."
    ),
    "attrition": (
        "Whether the outcome {name} is missing depends on {causes}. The rows that remain may not stand for "
        "everyone, so the answer may be biased. If the arm and the covariates explain who is missing, use "
        'missing="weight"; to assume nothing, missing="bound".'
    ),
    "giveaway": (
        "The covariate {name} gives away the {role}. If it was measured after the exposure, or only restates "
        "the {role}, the answer is wrong: drop it. If it was fixed before, keep it: without it the "
        "answer may be confounded, and no warning would say so."
    ),
    "squeezed": (
        "The middle half of {name} spans under a tenth of its standard deviation, so the models barely "
        "adjust for it and the answer may be wrong. Correct its outliers, or use its logarithm."
    ),
    "misfit propensity": (
        "The stated propensity does not fit the data, of which {share:.1%} are treated. It must be the "
        "chance of the exposed arm among the two arms compared (0.5 for three equal arms), or the answer is "
        "wrong: check {propensity} and {treated}."
    ),
    "thinned arms": (
        "Rows were dropped more often in one arm ({treated_share:.1%} of the treated, {control_share:.1%} of "
        "the controls), so the stated propensity does not hold for those that remain, and the interval may "
        'be wrong. Keep {propensity}, and keep the rows too: with missing="bound", or with missing="weight" '
        "if the arm and the covariates explain who is missing."
    ),
    "predicted treatment": (
        "The covariates predict the treatment (most of all {names}), which the assumed randomization rules "
        "out. First drop any covariate that was measured after the exposure: no option corrects for one. "
        "Otherwise, name the blocks of a trial with {strata}, or for observational data use "
        'propensity="estimate".'
    ),
    "uneven subgroups": (
        "The share who were exposed differs between the subgroups of {names}, which the assumed "
        "randomization rules out, so the overall answer may be wrong. If each was randomized at its own "
        "rate, name that column with {strata} too."
    ),
    "small strata": (
        "Within the strata of {names}, the arms differ in their weights or cluster sizes by more than "
        "randomization allows, and the strata are too small to adjust for that. The answer may be biased. "
        "Check that the weights and the clusters were fixed before the exposure."
    ),
    "pairs as clusters": (
        "Each stratum is one cluster of {name}, and the exposed share varies widely between them. If each is "
        "a pair of groups that were randomized whole, the answer is biased: name those groups in {cluster}, "
        "and the pairs in {strata}. If people were randomized one by one, give each stratum's rate as "
        "{propensity} instead."
    ),
    "confounding": (
        "Confounding remains: after weighting, the arms still differ in {terms}, on which the outcome "
        "depends in a way that the model missed. The answer may be wrong. Add such terms as covariates{also}."
    ),
    "selection": (
        "After weighting, those whose outcome was seen still differ from the rest in {terms}, on which the "
        "outcome depends in a way that the model missed. The answer may be wrong. Add such terms as "
        "covariates{also}."
    ),
    "early learner": (
        "The learner could not be fitted to the earlier rounds of the exact method, so the interval makes no "
        "use of the covariates. Use one that needs fewer rows, and that selects its columns by name."
    ),
    "lopsided stratum": (
        "A stratum of {names} has {exposed:,} exposed and {controls:,} controls. So much then rests on each "
        "person in its smaller arm that the exact interval with covariates is wider than it need be. The one "
        "without them allows for that. Strata may be merged only if they were randomized at the same rate."
    ),
    "uneven folds": 'Folds differ much in size, yet method="wald" weighs them equally. Use method="score".',
    "exact predictions": "The predictions match the outcomes almost exactly. If they saw them, the answer is "
    "wrong.",
}
