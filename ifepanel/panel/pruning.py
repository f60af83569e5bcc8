"""Which rows a fit leaves out, and why."""

from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._typing import Array
from ifepanel.panel.own_fits import OwnFits

_EXACT = 1 - 1e-6  # a leverage of one, up to rounding


class Reason(IntEnum):
    """The numbers are stored in saved results."""

    HELD_OUT = -2  # for a treatment
    OUTSIDE_SUBSET = -1
    USED = 0
    MISSING_ID = 1
    MISSING_VALUE = 2
    NO_LAG = 3
    ZERO_WEIGHT = 4
    SHORT_ENTITY = 5
    SHORT_PERIOD = 6
    CONSTANT_ENTITY = 7
    CONSTANT_PERIOD = 8
    SEPARATED_ENTITY = 9
    SEPARATED_PERIOD = 10


REASON_TEXT = {
    Reason.MISSING_ID: "missing entity or time",
    Reason.MISSING_VALUE: "missing value",
    Reason.NO_LAG: "lag not observed",
    Reason.ZERO_WEIGHT: "zero weight",
    Reason.SHORT_ENTITY: "entity has too few rows",
    Reason.SHORT_PERIOD: "period has too few rows",
    Reason.CONSTANT_ENTITY: "outcome constant within entity",
    Reason.CONSTANT_PERIOD: "outcome constant within period",
    Reason.SEPARATED_ENTITY: "outcome predicted perfectly by entity's slopes",
    Reason.SEPARATED_PERIOD: "outcome predicted perfectly by period's slopes",
}


def prune(
    entity: Array, period: Array, y: Array, outcome: str, known: tuple[Array, Array], rank: int
) -> Array:
    """Return each row's `Reason`, after dropping all that their own effects would fit exactly.

    `known` holds the known factors by period code, and the known loadings by entity code.
    """
    reasons = np.zeros(len(y), np.int8)
    sides = (
        (entity, period, (Reason.SHORT_ENTITY, Reason.CONSTANT_ENTITY, Reason.SEPARATED_ENTITY)),
        (period, entity, (Reason.SHORT_PERIOD, Reason.CONSTANT_PERIOD, Reason.SEPARATED_PERIOD)),
    )
    changed = bool(rank or any(columns.size for columns in known))
    while changed:
        changed = False
        for (codes, other, labels), columns in zip(sides, known, strict=True):
            if reasons.all():
                break
            used = reasons == 0 if reasons.any() else slice(None)
            faults = _exact_fits(codes[used], other[used], y[used], outcome, columns, rank)
            if any(fault.any() for fault in faults):
                reasons[used], changed = np.select(faults, labels), True
    return reasons


def _exact_fits(
    codes: Array, other: Array, y: Array, outcome: str, known: Array, rank: int
) -> list[Array]:
    """Return the rows that are too few for their effects, constant, and otherwise separated."""
    counts, none = np.bincount(codes), np.zeros(len(y), bool)
    additive = bool(known.size) and bool((known[:, 0] == 1).all())
    constant = separated = none
    if additive and outcome != "real":
        constant = (np.bincount(codes, y > 0) == 0)[codes]
        if outcome != "nonnegative":
            constant |= (np.bincount(codes, y < 1) == 0)[codes]
    if known.shape[1] == additive:
        return [(counts <= rank + additive)[codes], constant, separated]
    own = OwnFits(codes, other, np.nan_to_num(known))
    leverage = own.leverage()
    short = (leverage > _EXACT) | (counts <= rank + np.rint(np.bincount(codes, leverage)))[codes]
    if outcome != "real":
        separated = own.separated(y > 0, outcome == "binary")
    if outcome == "share":
        separated |= own.separated(y < 1, False)
    return [short, constant, separated]


def connected_parts(entity: Array, period: Array) -> tuple[Array, Array]:
    """Number the parts of the panel that share no entity and no period; codes have no gaps."""
    counts, t = np.bincount(entity), int(period.max()) + 1
    n = len(counts)
    if counts.max() == t:
        return np.zeros(n, int), np.zeros(t, int)
    links = sparse.coo_array((np.ones(len(entity), bool), (entity, period + n)), (n + t, n + t))
    parts = connected_components(links, directed=False)[1]
    return parts[:n], parts[n:]
