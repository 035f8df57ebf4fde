"""The trend's coefficients: generalised least squares, or the posterior of a Gaussian prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from sparsekrig.errors import InputError, TrendError
from sparsekrig.models.multivariate import semidefinite_root
from sparsekrig.schema import Floats, Matrix, Schema, Vector


class Prior(Schema):
    """A Gaussian prior on the coefficients of `report.trend.terms`, for the coordinates as given."""

    mean: Vector
    covariance: Matrix = Field(description="A matrix, or a list of variances. A variance of 0 fixes a term.")

    @field_validator("covariance")
    @classmethod
    def _from_variances(cls, covariance: Floats) -> Floats:
        return (
            np.diag(covariance[:, 0]) if covariance.shape[1] == 1 and len(covariance) <= 1000 else covariance
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        finite = (np.abs(self.mean) <= 1e100).all() and (np.abs(self.covariance) <= 1e100).all()
        if not finite or self.covariance.shape != (len(self.mean),) * 2 or not len(self.mean):
            raise InputError(
                "The prior needs a finite mean for each term, and as many variances or a square matrix.",
                remedy='Write it like {"mean": [5, 0], "covariance": [4, 0.01]}.',
            )
        if semidefinite_root(self.covariance) is None:
            raise InputError(
                "The prior's covariance is not symmetric and positive semi-definite.",
                remedy="Give variances of 0 or more, and correlations that can hold together.",
            )
        return self

    def in_basis(self, to_raw: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Return the mean and a root of the covariance of γ, where raw = to_raw @ γ + shift."""
        from scipy.linalg import solve_triangular

        mean = solve_triangular(to_raw, self.mean - shift)
        axes, lengths, _ = np.linalg.svd(solve_triangular(to_raw, semidefinite_root(self.covariance)))
        return mean, axes * lengths  # orthogonal columns keep a very wide prior well conditioned


@dataclass(frozen=True)
class Regression:
    """With G = F' inv(S) F and a prior N(m, M M'), β has the covariance R R' = M inv(I + M'GM) M'."""

    coefficients: Floats  # (terms, k)
    root: Floats  # R
    logdet: float = 0.0  # of G, or with a prior of I + M'GM
    penalty: float = 0.0  # the squared Mahalanobis distance of β from the prior's mean, over all columns

    @classmethod
    def of(cls, moments: Floats, prior: tuple[Floats, Floats] | None = None) -> Self:
        """Solve for β from F' inv(S) [Y, F], shape (terms, k + terms)."""
        right, gram = np.hsplit(moments, [moments.shape[1] - len(moments)])
        mean, spread = prior or (np.zeros(len(gram)), np.eye(len(gram)))
        precision = spread.T @ gram @ spread + np.eye(len(gram)) * (prior is not None)
        try:
            lower = np.linalg.cholesky((precision + precision.T) / 2)
        except np.linalg.LinAlgError:
            raise TrendError(
                "The trend cannot be identified: the rows that tell its terms apart have no weight.",
                remedy="Use a simpler trend, or check the error variances.",
            ) from None
        inverse = np.linalg.inv(lower).T
        step = inverse @ (inverse.T @ (spread.T @ (right - gram @ mean[:, None])))
        return cls(
            coefficients=mean[:, None] + spread @ step,
            root=spread @ inverse,
            logdet=2 * float(np.log(lower.diagonal()).sum()),
            penalty=float(np.vdot(step, step)) if prior else 0.0,
        )

    @property
    def residual_weights(self) -> Floats:
        """W, shape (k + terms, k), such that [Y, F] @ W is the values less their trend."""
        return np.vstack([np.eye(self.coefficients.shape[1]), -self.coefficients])
