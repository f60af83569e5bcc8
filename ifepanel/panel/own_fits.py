"""What each entity's (or period's) own slopes could fit exactly, without any regressor."""

import numpy as np
from scipy import sparse, special

from ifepanel._typing import Array

_SINGULAR = 1e-13  # of a block's largest eigenvalue
_STEPS = 18  # a separated row's index grows by one or more a step, and others settle in about 8
_RUNNING, _AT_REST = 0.1, 1e-6


class OwnFits:
    """A regression for each label in `codes`, on the rows of `known` that `other` points to."""

    def __init__(self, codes: Array, other: Array, known: Array) -> None:
        self._codes, self._other, self._known = codes, other, known
        self._shape = int(codes.max()) + 1, len(known)

    def leverage(self) -> Array:
        """Return each row's leverage; over a label they sum to the slopes that it identifies."""
        rows = np.arange(len(self._codes))
        inverses, design = self._inverses(np.ones(len(rows)), rows), self._known[self._other]
        return sum(
            (np.sum(inverses[self._codes, j] * design, axis=1) * z for j, z in enumerate(design.T)),
            np.zeros(len(rows)),
        )

    def separated(self, positive: Array, binary: bool) -> Array:
        """Return the rows whose index runs off, in a logit or a Poisson fit to `positive`."""
        index, move = np.zeros((2, len(positive)))
        rows = np.arange(len(positive))
        for _ in range(_STEPS):
            mean = special.expit(index[rows]) if binary else np.exp(np.minimum(index[rows], 30))
            inverses = self._inverses(mean * (1 - mean) if binary else mean, rows)
            pull = self._matrix(positive[rows] - mean, rows) @ self._known
            step, codes = np.einsum("nab,nb->na", inverses, pull), self._codes[rows]
            move[rows] = np.einsum("na,na->n", step[codes], self._known[self._other[rows]])
            index[rows] += move[rows]
            rows = rows[np.bincount(codes, np.abs(move[rows]))[codes] > _AT_REST]
            if not rows.size:
                break
        sign = np.where(positive, 1, -1)
        return (sign * move > _RUNNING) & (sign * index > _STEPS / 2)

    def _matrix(self, values: Array, rows: Array) -> sparse.coo_array:
        return sparse.coo_array((values, (self._codes[rows], self._other[rows])), self._shape)

    def _inverses(self, weights: Array, rows: Array) -> Array:
        known, width = self._known, self._known.shape[1]
        products = (known[:, :, None] * known[:, None, :]).reshape(len(known), -1)
        blocks = (self._matrix(weights, rows) @ products).reshape(-1, width, width)
        live = blocks.any(axis=(1, 2))
        blocks[live] = np.linalg.pinv(blocks[live], _SINGULAR, hermitian=True)
        return blocks
