"""Steps and bends in sums of the covariates, as terms for the balance check to try."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpn._coding.encoder import Encoder
from jaxpn._runtime import hosts
from jaxpn._steps.records import Block
from jaxpn._table.spelling import quote
from jaxpn.learners._indices import Backend, IndexSearch

_NEGLIGIBLE_WEIGHT = 0.1  # of the largest, in standard deviations; a message leaves such columns out
_FEWEST_COVARIATES = 2.5  # in effect; a sum of fewer is better named as a bend or a product


class Shapes(NamedTuple):
    values: np.ndarray  # (shape, n), with the mean and every column's line taken out; 0 if it is nothing new
    optimism: np.ndarray  # the squared z that each may owe to the search
    phrases: list[str]


def shapes_of_sums(block: Block, responses: np.ndarray, residuals: np.ndarray, encoder: Encoder) -> Shapes:
    """Return the shapes that best explain the (2, n) out-of-fold residuals of two models of `responses`."""
    size = hosts.add(len(block.x))

    def centred(values: np.ndarray) -> np.ndarray:
        return (values - hosts.add(values.sum(1, keepdims=True, dtype=float)) / size).astype(np.float32)

    columns = centred(block.v.T)
    covariance = hosts.add(columns @ columns.T) / np.float32(size)
    precision = np.linalg.inv(covariance + np.eye(len(columns)) / size).astype(np.float32)

    def slopes_of(values: np.ndarray) -> np.ndarray:
        return hosts.add(values @ columns.T) @ precision / np.float32(size)

    def beyond_lines(values: np.ndarray) -> np.ndarray:
        values = centred(values)
        return values - slopes_of(values) @ columns

    residuals = beyond_lines(residuals * block.weight)
    scales = np.sqrt(hosts.add((residuals**2).sum(1, keepdims=True)) / np.float32(size) + 1e-12)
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
    shapes = beyond_lines(values)
    left, whole = hosts.add(((shapes**2).sum(1), (centred(values) ** 2).sum(1)))
    is_new = (left > 1e-3 * whole) & (_covariates_in_effect(directions, encoder) >= _FEWEST_COVARIATES)
    return Shapes(shapes * is_new[:, None], optimism, phrases)


def _covariates_in_effect(directions: np.ndarray, encoder: Encoder) -> np.ndarray:
    """Return Kish's effective number of covariates in each sum, from their squared weights."""
    covariate = np.unique(encoder.columns, return_inverse=True)[1]
    shares = np.array([np.bincount(covariate, direction**2) for direction in directions])
    return shares.sum(1) ** 2 / np.maximum((shares**2).sum(1), 1e-12)


def _formula(direction: np.ndarray, encoder: Encoder) -> str:
    """Return a sum of the covariates in their own units, such as `'a' + 'b' - 0.25 × 'c'`."""
    kept = np.flatnonzero(np.abs(direction) >= _NEGLIGIBLE_WEIGHT * np.abs(direction).max())
    weights = (direction * encoder.recipe().factor)[kept]
    parts = []
    for column, weight in zip(kept, weights / (weights[0] or 1), strict=True):
        multiple = f"{abs(weight):.2g}"
        name = quote(encoder.features[column])
        parts += ["-" if weight < 0 else "+", name if multiple == "1" else f"{multiple} × {name}"]
    return " ".join(parts[1:])


def _bin_sums(bins: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.array([[np.bincount(index, value, count) for index in bins] for value in values], np.float32)


def _repeat(times: int, function: Callable[[Any], Any], state: Any) -> Any:
    for _ in range(times):
        state = function(state)
    return state
