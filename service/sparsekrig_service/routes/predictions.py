from fastapi import APIRouter

from sparsekrig.operations.prediction import PredictRequest
from sparsekrig_service.http.computing import computing_route

router = APIRouter(tags=["Kriging"])

computing_route(router, "/v1/predictions", PredictRequest, "Krige at points or on a grid")
