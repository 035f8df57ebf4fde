from fastapi import APIRouter

from sparsekrig.operations.simulation import FieldSimulateRequest, SimulateRequest
from sparsekrig_service.http.computing import computing_route
from sparsekrig_service.jobs.fields import OnField

router = APIRouter(tags=["Simulation"])

computing_route(router, "/v1/simulations", SimulateRequest, "Draw realisations, with or without data")
computing_route(
    router,
    "/v1/fields/{id}/simulations",
    OnField(FieldSimulateRequest),
    "Draw realisations of a stored field",
)
