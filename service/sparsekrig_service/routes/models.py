from fastapi import APIRouter

from sparsekrig.requests.models import (
    Catalogue,
    ConversionRequest,
    EvaluationRequest,
    PropertiesRequest,
    SpectrumRequest,
    ValidityRequest,
    catalogue,
)
from sparsekrig.requests.taper import TaperRequest
from sparsekrig_service.http.compute_route import computing_route

router = APIRouter(tags=["Models"])


@router.get("/v1/models", summary="List the types of model", operation_id="get_models")
def list_models() -> Catalogue:
    """Every family, composite and construction, with its formula, parameters and validity rule."""
    return catalogue()


computing_route(router, "/v1/models/validity", ValidityRequest, "Judge a model in a dimension")
computing_route(router, "/v1/models/evaluation", EvaluationRequest, "Evaluate a model at lags")
computing_route(router, "/v1/models/spectrum", SpectrumRequest, "Compute a spectral density")
computing_route(router, "/v1/models/properties", PropertiesRequest, "Describe a model")
computing_route(router, "/v1/models/conversion", ConversionRequest, "Convert from other conventions")
computing_route(router, "/v1/models/taper", TaperRequest, "Choose a taper within a budget")
