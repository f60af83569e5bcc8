"""What a fit found, as plain data. Field names are part of the saved format."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ifepanel._typing import Array
from ifepanel.algebra.layout import Layout
from ifepanel.algebra.point import Point
from ifepanel.losses.base import Cells, Loss

_GRAVITY = {"PerfectSeparationWarning": 0, "ConvergenceWarning": 1, "ValueWarning": 2}


class Scaling(NamedTuple):
    """Solvers see (x − center) / scale, and weights divided by `weight`."""

    center: Array
    scale: Array
    weight: float

    def standardise(self, x: Array) -> Array:
        return (x - self.center[:, None]) / self.scale[:, None]

    def report(self, loss: Loss, natural: Array) -> tuple[Array, Array]:
        """Return θ as users see it, and its Jacobian in the natural θ."""
        reported, jacobian = loss.report(natural)
        units = loss.units(self.scale)
        return reported / units, jacobian / units[:, None]

    def free(self, loss: Loss, params: Any) -> Array:
        """Return the solvers' θ for parameters as users see them."""
        return loss.free(loss.unreport(np.asarray(params, dtype=float) * loss.units(self.scale)))

    def user_cells(self, cells: Cells) -> Cells:
        """Return the cells with their weights on the user's scale."""
        return (
            cells if cells.weights is None else cells._replace(weights=cells.weights * self.weight)
        )


class Note(NamedTuple):
    """A warning; `category` names a class in `statsmodels.tools.sm_exceptions`."""

    category: str
    text: str

    @property
    def subject(self) -> str:
        """The opening clause, without the figures that follow it."""
        return self.text.partition(":")[0]


def caution(text: str) -> Note:
    return Note("EstimationWarning", text)


class CovarianceChoice(NamedTuple):
    """`groups` holds "entity", "time", or a code for each row of the frame."""

    kind: str
    description: str
    groups: list[Any]
    maxlags: int
    use_correction: bool
    named: bool = False  # by the user, and not a default
    df: int | None = None  # the fewest clusters less one
    use_t: bool = False


class Coverage(NamedTuple):
    """The entities and periods of a fit, as codes in the solvers' order, and its rows."""

    entities: Array
    periods: Array
    entity_parts: Array
    period_parts: Array
    nobs: int
    n_effects: int
    drops: dict[str, int]
    blind: list[Point] | None = None  # moves of the slopes that change no fitted cell
    n_repeats: int = 0  # the rows that frequency weights add to the cells

    @property
    def n_cells(self) -> int:
        return self.nobs - self.n_repeats

    def df_resid(self, point: Point) -> int:
        return self.nobs - self.n_effects - len(point.theta)


class Controls(NamedTuple):
    """The regressors' common components, each the product of a column of `left` and of `right`."""

    left: Array
    right: Array
    band: Array  # the control that each component is part of
    slopes: Array  # one a control
    covariance: Array  # of the regressors' slopes, these slopes, the rest of θ and the constant

    def on(self, layout: Layout) -> Array:
        """Return the controls by cell."""
        return self._by_band(layout.expand, layout.size)

    def at(self, entity: Array, period: Array) -> Array:
        """Return the controls in any cells, observed or not."""
        return self._by_band(
            lambda left, right: np.einsum("nk,nk->n", left[entity], right[period]), len(entity)
        )

    def _by_band(self, product: Callable[[Array, Array], Array], size: int) -> Array:
        values = np.empty((len(self.slopes), size))
        for k, row in enumerate(values):
            row[:] = product(self.left[:, self.band == k], self.right[:, self.band == k])
        return values

    @property
    def sides(self) -> tuple[Array, Array]:
        """Two matrices whose product is the controls' part of π."""
        return self.left * self.slopes[self.band], self.right

    def summed(self) -> "Controls":
        """Keep only their part of π, since the components would give the regressors back."""
        if not (self.slopes.size and self.covariance.size):
            return self
        (left, first), (right, second) = (np.linalg.qr(side) for side in self.sides)
        u, values, vt = np.linalg.svd(first @ second.T, full_matrices=False)
        band = np.zeros(len(values), int)
        return Controls(left @ u * values, right @ vt.T, band, np.ones(1), np.zeros((0, 0)))


class Record(NamedTuple):
    """θ is in its natural form, for standardised regressors."""

    options: dict[str, Any]
    tuning: dict[str, Any]
    coverage: Coverage
    ridge: float
    nu: float
    singular_values: Array
    rank_evidence: dict[str, Array]
    optimum: Point  # of the second step
    fitted: Point  # the reported θ, with the effects fitted to it
    estimates: dict[str, Array]  # by correction, before any constraint on θ
    inverse_information: Array
    covariance: Array
    covariance_choice: CovarianceChoice
    llf: float
    deviance: float
    solver: dict[str, Any]
    starts: dict[str, Any]
    halves: dict[str, Any]
    fit_notes: list[Note]
    correction_notes: list[Note]
    robust: "Record | None" = None  # the robust counterpart, once computed
    controls: Controls | None = None  # in a robust record
    criteria_llf: float | None = None  # once the data that it needs are removed
    goodness: dict[str, float] | None = None  # likewise

    @property
    def notes(self) -> list[Note]:
        """The gravest first, and none twice."""
        notes = dict.fromkeys(self.fit_notes + self.correction_notes)
        return sorted(notes, key=lambda note: _GRAVITY.get(note.category, len(_GRAVITY)))

    @property
    def correction(self) -> str:
        return self.options["bias_correction"] or "uncorrected"

    @property
    def converged(self) -> bool:
        failures = ("ConvergenceWarning", "PerfectSeparationWarning")
        return not any(note.category in failures for note in self.notes)
