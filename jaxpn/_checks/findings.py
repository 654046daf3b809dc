"""What a check of the rows may find, as plain data that hosts can exchange, and the words for it."""

from typing import Any, NamedTuple

from jaxpn._table.spelling import flag

_OPTIONS = ("na", "where", "cluster", "frequency", "weights", "propensity", "treated", "strata")


class Finding(NamedTuple):
    gravity: str  # "note"; "warning", or "reading" for one that comes first; "doubt" withholds the verdict
    kind: str
    facts: dict[str, Any]

    def __str__(self) -> str:
        return _WORDS[self.kind].format(**{option: flag(option) for option in _OPTIONS}, **self.facts)


def found(gravity: str, kind: str, **facts: Any) -> Finding:
    return Finding(gravity, kind, facts)


_WORDS = {
    "said": "{text}",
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
        "independent person. If these are the same people, keep one row for each, as with {where}, or name "
        "it in {cluster}."
    ),
    "far values": (
        "The covariate {name} has {values}, far from its other values ({low:.6g} to {high:.6g}), and was "
        "used as it is. If that is a slip, correct it. If it means unknown, declare it missing with {na}."
    ),
    "one arm": (
        "There are no {role} where {name} is {values}. The answer there rests on the model alone. Merge such "
        "strata with similar ones, or leave them out."
    ),
    "attrition": (
        "Whether the outcome {name} is missing depends on {causes}. The rows that remain may not stand for "
        "everyone, so the answer may be biased. If the arm and the covariates explain who is missing, use "
        'missing="weight"; to assume nothing, missing="bound".'
    ),
    "giveaway": (
        "The covariate {name} gives away the {role}. Covariates must be fixed before the exposure, and leave "
        "both arms possible. If this one is not, the answer is wrong: drop it."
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
    "uneven folds": 'Folds differ much in size, yet method="wald" weighs them equally. Use method="score".',
    "exact predictions": "The predictions match the outcomes almost exactly. If they saw them, the answer is "
    "wrong.",
}
