from fastapi import APIRouter

from sparsekrig.operations.cross_validation import CrossValidationRequest
from sparsekrig_service.http.computing import computing_route

router = APIRouter(tags=["Fitting"])

computing_route(router, "/v1/cross-validations", CrossValidationRequest, "Cross-validate a model")
