from fastapi import APIRouter

from sparsekrig.operations.variogram import VariogramRequest
from sparsekrig_service.http.computing import computing_route

router = APIRouter(tags=["Fitting"])

computing_route(router, "/v1/variograms", VariogramRequest, "Estimate empirical variograms")
