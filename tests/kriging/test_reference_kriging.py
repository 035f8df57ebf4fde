"""Answers from gstat and fields, on both factor back ends."""

import numpy as np
import pytest

import sparsekrig as sk
from reference_cases import assert_matches, case_arguments, case_targets, formula, load_case
from shared_material import needs_shared

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore:.*no datum within")]


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 19, 20, 22])
def test_reference_case(number, exact_engine):
    case = load_case(number)
    expected, (targets, covariates) = case["expected"], case_targets(case)

    field = sk.condition(**case_arguments(case), engine=exact_engine)
    result = field.predict(targets, covariates=covariates)

    assert result.report.solver == ("dense" if number in (6, 7) else exact_engine["solver"])
    assert_matches(case, result.mean, expected["prediction"])
    assert_matches(case, result.variance, expected["variance"])
    trend = result.report.trend
    if "coefficients" in expected:
        assert_matches(case, trend.coefficients, expected["coefficients"])
    if "trend" in expected:
        columns = {name: np.array(column, dtype=float) for name, column in case["targets"].items()}
        terms = [formula(term.replace("^", "**"), columns) for term in trend.terms]
        assert_matches(
            case, sum(c * t for c, t in zip(trend.coefficients, terms, strict=True)), expected["trend"]
        )
    if "log_likelihood" in expected:
        assert_matches(case, field.log_likelihood(), expected["log_likelihood"])
