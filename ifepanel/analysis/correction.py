"""From a fit's uncorrected estimate to the one that its options ask for."""

from ifepanel._typing import Array
from ifepanel.analysis import diagnostics
from ifepanel.analysis.fit import Fit
from ifepanel.analysis.record import Note
from ifepanel.inference.correction import refit_effects
from ifepanel.inference.jackknife import Half, jackknife


def jackknifed(fit: Fit, n_jobs: int | None) -> Fit:
    options = {**fit.record.options, "bias_correction": "jackknife"}
    return corrected(fit.changed(options=options | ({} if n_jobs is None else {"n_jobs": n_jobs})))


def corrected(fit: Fit, response: Array | None = None) -> Fit:
    """Apply the correction that the options name, and fit the effects to its result."""
    sample, problem, record, notes = fit.sample, fit.problem, fit.record, list[Note]()
    if record.correction == "jackknife":
        theta, halves = jackknife(
            problem, record.optimum, record.estimates["uncorrected"], fit.options
        )
        table = {field: [getattr(half, field) for half in halves] for field in Half._fields}
        fit = fit.changed(estimates={**record.estimates, "jackknife": theta}, halves=table)
        notes += diagnostics.about_halves(halves, sample.spec.axes.calendar)
    effects = refit_effects(problem, record.optimum, fit.natural(), response)
    if not effects.converged and record.solver["status"] == "converged":
        notes.append(diagnostics.not_converged("The fit of the effects at the reported estimates"))
    slopes = slice(len(sample.spec.design.names) if problem.loss.has_index else None)
    notes += diagnostics.about_correction(sample.names, fit.record, slopes)
    notes += sample.family.cautions(sample, fit.record)
    return fit.changed(fitted=effects.point, correction_notes=notes)
