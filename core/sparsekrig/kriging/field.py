"""The conditioned field as Python users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from sparsekrig.geometry.grid import Grid
from sparsekrig.kriging.cross_validation import CrossValidation, cross_validate
from sparsekrig.kriging.cross_validation_schemes import CrossValidationOptions
from sparsekrig.kriging.inputs import Data, FieldOptions, PredictOptions, Targets, as_targets
from sparsekrig.kriging.posterior import Posterior
from sparsekrig.kriging.results import FieldReport, Prediction
from sparsekrig.kriging.simulation import simulate_field
from sparsekrig.kriging.simulation_types import Method, Simulation
from sparsekrig.models import Model, parse_model
from sparsekrig.schema import Notice, announce, plain_errors


class Field:
    """A field conditioned on data: factorised once, immutable, and safe to share among threads.

    Make one with `condition`.
    """

    def __init__(self, model: Model, data: Data, options: FieldOptions) -> None:
        self._posterior = Posterior(model, data, options)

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
        return list(self._posterior.notices)

    @property
    def memory_bytes(self) -> int:
        """What the field keeps alive, its factor above all."""
        return self._posterior.solver.memory_bytes + 8 * self._posterior.columns.values.nbytes

    def predict(
        self,
        targets: Targets | Grid | Mapping[str, Any] | ArrayLike,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        error_variance: ArrayLike | None = None,
        variance: bool = True,
        predict: Literal["field", "observation"] = "field",
    ) -> Prediction:
        """Krige at coordinates, shape (m, dim), or on a `Grid`.

        `covariates` are the data's, at the targets. With `predict="observation"` the variance includes
        measurement error: the targets' `error_variance`, or the data's if that is one number.
        """
        with plain_errors():
            options = PredictOptions(variance=variance, predict=predict)
        result = self.evaluate(
            as_targets(targets, covariates=covariates, error_variance=error_variance), options
        )
        announce(notice for notice in result.warnings if notice not in self.warnings)
        return result

    def evaluate(self, targets: Targets, options: PredictOptions) -> Prediction:
        return self._posterior.predict(targets, options)

    def simulate(
        self,
        targets: Targets | Grid | Mapping[str, Any] | ArrayLike,
        *,
        count: int = 1,
        seed: int | None = None,
        skip: int = 0,
        method: Method = "auto",
        covariates: Mapping[str, ArrayLike] | None = None,
        error_variance: ArrayLike | None = None,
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
            as_targets(targets, covariates=covariates, error_variance=error_variance),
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

    def cross_validate(self, scheme: str | Mapping[str, Any] = "leave_one_out") -> CrossValidation:
        """Predict each row from the others: "leave_one_out", "k_fold", "spatial_blocks", or an object with options."""
        with plain_errors():
            options = CrossValidationOptions.model_validate({"scheme": scheme})
        result = cross_validate(self._posterior, options)
        announce(notice for notice in result.warnings if notice not in self.warnings)
        return result

    def log_likelihood(self, *, restricted: bool = False) -> float:
        """Return the Gaussian log density of the data at the estimated trend.

        With `restricted` (REML), it is that of the orthonormal contrasts that no trend can reach.
        """
        return self._posterior.log_likelihood(restricted=restricted)


def condition(
    model: Model | Mapping[str, Any],
    points: ArrayLike,
    values: ArrayLike,
    *,
    trend: str | Mapping[str, float] = "constant",
    covariates: Mapping[str, ArrayLike] | None = None,
    error_variance: ArrayLike = 0.0,
    nodata: float | None = None,
    crs: str | None = None,
    engine: str | Mapping[str, Any] = "auto",
    duplicates: Literal["mean", "error"] = "mean",
) -> Field:
    """Condition a Gaussian field on `values`, shape (n,), observed at `points`, shape (n, dim).

    `trend` is "constant" (ordinary kriging), "linear" or "quadratic" (universal), or {"mean": m}
    (simple); each of the `covariates` is a further term (external drift). `error_variance`, one number
    or one a row, is measurement error, which is filtered out; a nugget belongs to the model.
    """
    with plain_errors():
        data = Data.model_validate(
            {
                "coordinates": points,
                "values": values,
                "covariates": {} if covariates is None else dict(covariates),
                "error_variance": error_variance,
                "nodata": nodata,
            }
        )
        options = FieldOptions.model_validate(
            {"trend": trend, "crs": crs, "engine": engine, "duplicates": duplicates}
        )
    field = Field(parse_model(model), data, options)
    announce(field.warnings)
    return field
