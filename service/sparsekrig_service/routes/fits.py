from fastapi import APIRouter

from sparsekrig.operations.fit import FitRequest
from sparsekrig_service.http.computing import computing_route

router = APIRouter(tags=["Fitting"])

computing_route(router, "/v1/fits", FitRequest, "Fit a model, or choose one")
