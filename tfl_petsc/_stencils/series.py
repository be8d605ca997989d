"""The rest of a series whose terms are sums of a few geometric sequences."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Array

MOST_SEQUENCES = 3
# Terms that the fit of the highest order, and its check, read.
TERMS_USED = 2 * MOST_SEQUENCES + 1
# Ratios this close to 1 do not fall, and fits this close are no accident.
EXACT = 1e-9


@dataclass(frozen=True)
class Rest:
    """`grows` says that the terms hold a sequence which does not fall."""

    value: Array
    error: float
    grows: bool


def rest_of_series(terms: Array) -> Rest:
    """The sum of what follows `terms`, arrays along the first axis, from the linear recurrence that fits them best."""
    size = float(np.abs(terms).max(initial=0))
    value, error, grows = np.zeros(terms.shape[1:]), math.inf, False
    if len(terms) > 1 and not terms[-2:].any():
        return Rest(value, 0.0, False)
    terms = terms.reshape(len(terms), -1) / (size or 1.0)
    for order in range(1, min(MOST_SEQUENCES, (len(terms) - 1) // 2) + 1):
        last, earlier = _recurrence(terms, order), _recurrence(terms[:-1], order)
        ratio = max(np.abs(np.roots(np.append(1, -fit))).max() for fit in (last, earlier))
        if ratio > 1 - EXACT:
            miss = terms[-1] - earlier @ terms[-2::-1][:order]
            grows |= bool(np.abs(miss).sum() <= EXACT * np.abs(terms[-1]).sum())
            continue
        rest = _rest(terms, last)
        # Successive sums that still drift do so about as slowly as the terms fall.
        drift = size * float(np.abs(rest + terms[-1] - _rest(terms[:-1], earlier)).sum()) / (1 - ratio)
        if drift < error:
            value, error = size * rest.reshape(value.shape), drift
    return Rest(value, error, grows)


def _recurrence(terms: Array, order: int) -> Array:
    """The weights that best give a term from the `order` before it, latest first."""
    latest = terms[::-1]
    columns = np.array([latest[lag : lag + order].ravel() for lag in range(1, order + 1)]).T
    return np.linalg.lstsq(columns, latest[:order].ravel(), rcond=1e-13)[0]


def _rest(terms: Array, recurrence: Array) -> Array:
    return recurrence @ np.cumsum(terms[::-1][: len(recurrence)], axis=0) / (1 - recurrence.sum())
