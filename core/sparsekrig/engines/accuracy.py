"""How far an engine that works to a tolerance found itself from exact kriging."""

from collections.abc import Iterable

from pydantic import Field

from sparsekrig.schema import Notice, Schema

PROMISED = 0.99  # the share of the targets whose variance is within its tolerance


class MeasuredError(Schema):
    """The largest errors against exact kriging, from measurements in this job."""

    mean: float = Field(description="In kriging standard deviations.")
    variance: float | None = Field(
        None, description="As a share of the variance; null if none was asked for."
    )


def worst_error(errors: Iterable[MeasuredError | None]) -> MeasuredError | None:
    measured = [each for each in errors if each is not None]
    variance = max((each.variance for each in measured if each.variance is not None), default=None)
    return MeasuredError(mean=max(each.mean for each in measured), variance=variance) if measured else None


def missed_tolerance(
    error: MeasuredError, tolerance: float, of_variances: float, failing: float
) -> list[Notice]:
    """Warn of errors past their tolerances. `failing` is the share of the variances that are past theirs."""
    parts = []
    if not error.mean <= tolerance:
        parts.append(
            f"Means are up to {error.mean:.2g} standard deviations from the exact ones, not {tolerance:g}."
        )
    if error.variance is not None and failing > 1 - PROMISED:
        parts.append(
            f"{100 * failing:.3g} % of the variances are more than {100 * of_variances:g} % above the exact "
            f"ones, by up to {100 * error.variance:.3g} %."
        )
    remedy = 'More work would take too long, or not help. A nugget helps, and the engine "exact" is exact.'
    return [Notice(code="tolerance-not-met", message=" ".join([*parts, remedy]))] if parts else []
