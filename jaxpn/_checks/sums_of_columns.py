"""Steps and bends in sums of the covariates, as terms for the balance check to try.

Each term is a function of a single index, βᵀv. It is found by projection pursuit (Friedman and Stuetzle 1981)
on the residuals of the fitted models.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpn._coding.encoder import Encoder
from jaxpn._runtime import hosts
from jaxpn._steps.records import Block
from jaxpn._table.spelling import quote
from jaxpn.learners._indices import Backend, IndexSearch

_NEGLIGIBLE_WEIGHT = 0.1  # of the largest, in standard deviations; a message leaves such columns out
_FEWEST_COVARIATES = 2.5  # in effect; a sum of fewer is better named as a bend or a product
_LEAST_NONLINEAR_SHARE = 1e-3  # of a shape's variance; with less, it only restates the columns
_TINY = 1e-12  # avoids 0 / 0


class Shapes(NamedTuple):
    """The terms that the search proposes."""

    values: Float[np.ndarray, "shape n"]  # residuals from a linear fit on the columns; 0 if it is nothing new
    optimism: Float[np.ndarray, " shape"]  # the squared z that each may owe to the search
    phrases: list[str]  # that name them in a message


def shapes_of_sums(
    block: Block,
    responses: Float[np.ndarray, "model n"],
    residuals: Float[np.ndarray, "model n"],
    encoder: Encoder,
) -> Shapes:
    """Return the shapes that best explain the out-of-fold residuals of two models of `responses`.

    Linear effects are first regressed out of the residuals, and at the end out of the shapes, so that a shape
    holds only what is nonlinear. All means and regressions are over the rows of every host.
    """
    size = hosts.add(len(block.x))

    def centred(values: np.ndarray) -> np.ndarray:
        return (values - hosts.add(values.sum(1, keepdims=True, dtype=float)) / size).astype(np.float32)

    columns = centred(block.v.T)
    covariance = hosts.add(columns @ columns.T) / np.float32(size)
    ridge = np.eye(len(columns)) / size  # for collinear columns
    precision = np.linalg.inv(covariance + ridge).astype(np.float32)

    def slopes_of(values: np.ndarray) -> np.ndarray:
        """Return the least-squares slopes of each row of centred values on the columns."""
        return hosts.add(values @ columns.T) @ precision / np.float32(size)

    def nonlinear_part(values: np.ndarray) -> np.ndarray:
        """Return the residuals of each row of values from its regression on an intercept and the columns."""
        values = centred(values)
        return values - slopes_of(values) @ columns

    residuals = nonlinear_part(residuals * block.weight)
    scales = np.sqrt(hosts.add((residuals**2).sum(1, keepdims=True)) / np.float32(size) + _TINY)
    search = IndexSearch(
        Backend(np, hosts.add, _bin_sums, _repeat),
        columns,
        np.ones(len(block.x), np.float32),
        residuals / scales,
        slopes=slopes_of(centred(responses)) / scales,
        covariance=covariance,
        precision=precision,
        size=np.float32(size),
    )
    directions, optimism = search.run()
    values, are_steps = search.best_shapes(directions)
    phrases = [
        f"a {'step' if is_step else 'bend'} in the sum {_formula(direction, encoder)}"
        for direction, is_step in zip(directions, are_steps, strict=True)
    ]
    shapes = nonlinear_part(values)
    nonlinear_squares, total_squares = hosts.add(((shapes**2).sum(1), (centred(values) ** 2).sum(1)))
    is_nonlinear = nonlinear_squares > _LEAST_NONLINEAR_SHARE * total_squares
    is_new = is_nonlinear & (_covariates_in_effect(directions, encoder) >= _FEWEST_COVARIATES)
    return Shapes(shapes * is_new[:, None], optimism, phrases)


def _covariates_in_effect(
    directions: Float[np.ndarray, "shape column"], encoder: Encoder
) -> Float[np.ndarray, " shape"]:
    """Return Kish's effective number of covariates in each sum, (Σ s)² / Σ s².

    Here s is the total of the squared weights on a covariate's encoded columns.
    """
    _, covariate = np.unique(encoder.columns, return_inverse=True)
    shares = np.array([np.bincount(covariate, direction**2) for direction in directions])
    return shares.sum(1) ** 2 / np.maximum((shares**2).sum(1), _TINY)


def _formula(direction: Float[np.ndarray, " column"], encoder: Encoder) -> str:
    """Return a sum of the covariates in their own units, such as `'a' + 'b' - 0.25 × 'c'`."""
    kept = np.flatnonzero(np.abs(direction) >= _NEGLIGIBLE_WEIGHT * np.abs(direction).max())
    weights = (direction * encoder.recipe().factor)[kept]
    parts = []
    for column, weight in zip(kept, weights / (weights[0] or 1), strict=True):
        multiple = f"{abs(weight):.2g}"
        name = quote(encoder.features[column])
        parts += ["-" if weight < 0 else "+", name if multiple == "1" else f"{multiple} × {name}"]
    return " ".join(parts[1:])


def _bin_sums(
    bins: Int[np.ndarray, "index n"], values: Float[np.ndarray, "term n"], count: int
) -> Float[np.ndarray, "term index bin"]:
    """Return the total of each term in each of the `count` bins of each index."""
    return np.array([[np.bincount(index, term, count) for index in bins] for term in values], np.float32)


def _repeat(times: int, function: Callable[[Any], Any], state: Any) -> Any:
    """Return the state after applying the function so many times."""
    for _ in range(times):
        state = function(state)
    return state
