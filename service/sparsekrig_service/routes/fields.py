import asyncio

from fastapi import APIRouter

from sparsekrig.requests.prediction import FieldPredictRequest
from sparsekrig_service.http.access import Owner, TheAdmission
from sparsekrig_service.http.compute_route import computing_route
from sparsekrig_service.http.replies import Page, Pager
from sparsekrig_service.workers.fields import CreateField, OnField, StoredField

router = APIRouter(tags=["Fields"])

computing_route(router, "/v1/fields", CreateField(), "Condition a field and store it")
computing_route(
    router, "/v1/fields/{id}/predictions", OnField(FieldPredictRequest), "Krige from a stored field"
)


@router.get("/v1/fields", summary="List the fields")
def list_fields(admission: TheAdmission, owner: Owner, pager: Pager) -> Page[StoredField]:
    return pager.page(
        admission.store.fields, owner, lambda field: StoredField.model_validate(field.description)
    )


@router.get("/v1/fields/{id}", summary="Describe a field")
def get_field(id: str, admission: TheAdmission, owner: Owner) -> StoredField:
    return StoredField.model_validate(admission.store.fields.get(owner, id).description)


@router.delete("/v1/fields/{id}", summary="Delete a field", status_code=204)
async def delete_field(id: str, admission: TheAdmission, owner: Owner) -> None:
    """Delete the field. Unfinished jobs that use it go on working."""
    await asyncio.to_thread(admission.store.fields.delete, owner, id)
    admission.pool.forget(id)
