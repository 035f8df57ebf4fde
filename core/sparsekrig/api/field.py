"""The conditioned field as Python users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from sparsekrig.api.arguments import gather_data
from sparsekrig.cross_validation.run import CrossValidation, cross_validate
from sparsekrig.cross_validation.schemes import CrossValidationOptions
from sparsekrig.geometry.grid import Grid
from sparsekrig.geometry.space import crs_text
from sparsekrig.geometry.time import TimeUnit
from sparsekrig.kriging.options import FieldOptions, PredictOptions
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.results import FieldReport, Map, Prediction
from sparsekrig.models import Model, parse_model
from sparsekrig.models.multivariate import Multivariate
from sparsekrig.problem.data_frames import Labels, named_columns
from sparsekrig.problem.inputs import Targets, as_targets
from sparsekrig.schema import Notice, announce, plain_errors
from sparsekrig.simulation.options import Method, Simulation
from sparsekrig.simulation.run import simulate_field

AnyMap = TypeVar("AnyMap", bound=Map)
ByVariable: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Where: TypeAlias = Grid | Mapping[str, Any] | ArrayLike


class Field:
    """A field conditioned on data: factorised once, immutable, and safe to share among threads.

    `condition` makes one.
    """

    _posterior: Posterior
    _labels: Labels

    def __init__(self, *_: object) -> None:
        raise TypeError("A Field is made by sparsekrig.condition(model, points, values).")

    def __repr__(self) -> str:
        return f"<Field of {self.report.rows_used:,} rows on the {self.report.engine} engine: {self.model}>"

    @property
    def model(self) -> Model:
        return self._posterior.model

    @property
    def report(self) -> FieldReport:
        return self._posterior.report

    @property
    def warnings(self) -> list[Notice]:
        return self._posterior.warnings

    def predict(
        self,
        targets: Where,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        error_variance: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        crs: str | None = None,
        block: Mapping[str, Any] | None = None,
        variance: bool = True,
        predict: Literal["field", "observation"] = "field",
        quantiles: Sequence[float] = (),
        thresholds: Sequence[float] = (),
        gradient: bool | Sequence[int] = False,
        covariance: bool = False,
    ) -> Prediction:
        """Krige at coordinates, shape (m, dim), on a `Grid`, or as the mean over GeoJSON polygons.

        `covariates` and `scale` are the data's, at the targets, and `crs` is the targets' own. `block`, such
        as {"size": [10, 10], "points": [4, 4]}, averages around each. With `predict="observation"` the
        variance includes measurement error: the targets' `error_variance`, or the data's one number.

        `quantiles` and `thresholds` add a row each to the result's `quantiles` and `exceedance`. `gradient`
        adds derivatives along all or the listed axes, and `covariance` that between the variables' errors.
        """
        asked = {
            "quantiles": quantiles,
            "thresholds": thresholds,
            "gradient": gradient,
            "covariance": covariance,
        }
        with plain_errors():
            options = PredictOptions.model_validate({"variance": variance, "predict": predict, **asked})
        places = self._targets(
            targets, covariates, crs, error_variance=error_variance, scale=scale, block=block
        )
        return self._delivered(self._posterior.predict(places, options))

    def simulate(
        self,
        targets: Where,
        *,
        count: int = 1,
        seed: int | None = None,
        skip: int = 0,
        method: Method = "auto",
        covariates: Mapping[str, ArrayLike] | None = None,
        error_variance: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        crs: str | None = None,
        block: Mapping[str, Any] | None = None,
        predict: Literal["field", "observation"] = "field",
        realisations: bool = True,
        summary: bool = False,
        quantiles: Sequence[float] = (),
        thresholds: Sequence[float] = (),
    ) -> Simulation:
        """Draw `count` realisations that honour the data, with the uncertainty of the trend.

        The targets are those of `predict`, and the other options those of `sparsekrig.simulate`.
        """
        return simulate_field(
            self._posterior,
            self._targets(targets, covariates, crs, error_variance=error_variance, scale=scale, block=block),
            count=count,
            seed=seed,
            skip=skip,
            method=method,
            predict=predict,
            realisations=realisations,
            summary=summary,
            quantiles=quantiles,
            thresholds=thresholds,
        )

    def cross_validate(
        self, scheme: str | Mapping[str, Any] = "leave_one_out", *, variable: str | None = None
    ) -> CrossValidation:
        """Predict each row from others: "leave_one_out", "k_fold", "spatial_blocks", or one with options.

        Of several variables, the named one or else the first is held out, and the others stay.
        """
        with plain_errors():
            options = CrossValidationOptions.model_validate({"scheme": scheme, "variable": variable})
        return self._delivered(cross_validate(self._posterior, options))

    def log_likelihood(self, *, restricted: bool = False) -> float:
        """Return the Gaussian log density of the data, after any transform, at the estimated trend.

        With `restricted` (REML), it is that of the orthonormal contrasts that no trend can reach. With a
        prior, the trend is integrated out in either case.
        """
        return self._posterior.log_likelihood(restricted=restricted)

    def _targets(self, targets: Where, covariates: Any, crs: str | None, **fields: Any) -> Targets:
        targets, crs, notices = self._labels.match(targets, crs_text(crs), self._posterior.options.crs)
        announce(notices)
        return as_targets(targets, covariates=named_columns(covariates) or covariates, crs=crs, **fields)

    def _delivered(self, result: AnyMap) -> AnyMap:
        announce(notice for notice in result.warnings if notice not in self.warnings)
        named = self._labels.names and result.crs == self._posterior.options.crs
        return result.model_copy(update={"coordinate_names": self._labels.texts}) if named else result


def condition(
    model: Model | Mapping[str, Any],
    points: ByVariable,
    values: ByVariable,
    *,
    trend: str | Mapping[str, Any] = "constant",
    covariates: Mapping[str, Any] | None = None,
    prior: Mapping[str, ArrayLike] | None = None,
    error_variance: ByVariable = 0.0,
    scale: ByVariable | None = None,
    gradients: ByVariable | None = None,
    gradient_error_variance: ByVariable = 0.0,
    transform: str | Mapping[str, float] | None = None,
    nodata: float | None = None,
    crs: str | None = None,
    metric: str | None = None,
    time_unit: TimeUnit = "days",
    engine: str | Mapping[str, Any] = "auto",
    duplicates: Literal["mean", "error"] = "mean",
) -> Field:
    """Condition a Gaussian field on `values`, shape (n,), observed at `points`, shape (n, dim).

    Arrays, lists, and pandas or Arrow tables and columns all serve. Time stamps among the points become
    the time since 1970 in `time_unit`. With a geographic `crs`, `metric="great_circle"` measures arcs.

    `trend` is "constant" (ordinary kriging), "linear" or "quadratic" (universal), or {"mean": m}
    (simple); each of the `covariates` is a further term (external drift). `prior`, {"mean": [...],
    "covariance": [...]}, is a Gaussian on the terms' coefficients.

    `error_variance`, one number or one a row, is measurement error, which is filtered out; a nugget
    belongs to the model. `scale` multiplies the model's standard deviation at each row. `gradients`, shape
    (n, dim), are measured derivatives, or NaN. `transform` is "log", "normal_score" or {"box_cox": power}.

    With a model of several variables, `values` has a column for each name. `points` and the other arrays
    are shared by all, or are dictionaries by those names.
    """
    model = parse_model(model)
    given = gather_data(
        points,
        values,
        crs,
        several=isinstance(model, Multivariate),
        covariates=covariates,
        error_variance=error_variance,
        scale=scale,
        gradients=gradients,
        gradient_error_variance=gradient_error_variance,
        nodata=nodata,
        time_unit=time_unit,
    )
    chosen = {"trend": trend, "prior": prior, "transform": transform, "metric": metric, "engine": engine}
    with plain_errors():
        options = FieldOptions.model_validate(chosen | {"crs": given.crs, "duplicates": duplicates})
    field = object.__new__(Field)
    field._posterior, field._labels = Posterior(model, given.data, options), given.labels
    field._posterior.notices[:0] = given.notices
    announce(field.warnings)
    return field
