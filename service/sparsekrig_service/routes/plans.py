from fastapi import APIRouter

from sparsekrig.operations.prediction import PredictRequest
from sparsekrig.operations.simulation import SimulateRequest
from sparsekrig_service.http.computing import computing_route
from sparsekrig_service.jobs.plans import MakePlan

router = APIRouter(tags=["Jobs"])

computing_route(router, "/v1/plans", MakePlan(PredictRequest, (SimulateRequest,)), "Estimate memory and time")
