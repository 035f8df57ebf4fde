"""The OpenAPI document: FastAPI's, with the bodies that the workers parse."""

import json
from typing import Any

from fastapi import FastAPI, Request
from pydantic.json_schema import models_json_schema

from sparsekrig.errors import InputError
from sparsekrig_service.errors import ProblemDetails
from sparsekrig_service.http.compute_route import OPERATIONS, examples_of

_PREFIX = "#/components/schemas/"


def openapi_document(app: FastAPI) -> dict[str, Any]:
    document = FastAPI.openapi(app)
    kinds = [kind for operation in OPERATIONS.values() for kind in operation.request_types]
    kinds.append(ProblemDetails)
    references, definitions = models_json_schema(
        [(kind, "validation") for kind in dict.fromkeys(kinds)], ref_template=_PREFIX + "{model}"
    )
    # A type that stands in requests and in replies is described twice, where the two descriptions differ.
    schemas, inputs = document["components"]["schemas"], definitions["$defs"]
    names = {name: f"{name}-Input" for name in inputs if name in schemas and name != ProblemDetails.__name__}
    schemas |= {names.get(name, name): _adapted(schema, names) for name, schema in inputs.items()}
    for path, operation in OPERATIONS.items():
        choices = [_adapted(references[kind, "validation"], names) for kind in operation.request_types]
        examples = {
            f"example {number}": {"value": body} for number, body in enumerate(examples_of(operation), 1)
        }
        content = {"schema": {"anyOf": choices} if len(choices) > 1 else choices[0], "examples": examples}
        document["paths"][path]["post"]["requestBody"] = {
            "required": True,
            "content": {"application/json": content},
        }
    for item in document["paths"].values():
        for parameter in (each for entry in item.values() for each in entry.get("parameters", [])):
            parameter["schema"] = _never_null(parameter["schema"])
    # Generated clients know this schema by its released name, which in Python is the kriging problem's.
    return json.loads(json.dumps(document).replace(f'{ProblemDetails.__name__}"', 'Problem"'))


async def require_known_query(request: Request) -> None:
    """Refuse a parameter that the document does not give this route, so that a typing slip cannot pass."""
    if not request.query_params:
        return
    entry = request.app.openapi()["paths"][request.scope["route"].path][request.method.lower()]
    known = [each["name"] for each in entry.get("parameters", []) if each["in"] == "query"]
    for name in request.query_params:
        if name not in known:
            raise InputError(
                f"The query parameter {name[:80]!r} is not known.",
                remedy=f"This route takes {', '.join(known) or 'none'}.",
            )


def _never_null(schema: dict[str, Any]) -> dict[str, Any]:
    """A parameter may be left out, but it has no null."""
    forms = [form for form in schema.get("anyOf", []) if form != {"type": "null"}]
    rest = {key: part for key, part in schema.items() if key != "anyOf"}
    return rest | (forms[0] if len(forms) == 1 else {"anyOf": forms} if forms else {})


def _adapted(schema: Any, names: dict[str, str]) -> Any:
    if isinstance(schema, dict):
        # Forms that a function tells apart, such as those of `targets`, may overlap as schemas.
        keys = {} if "discriminator" in schema else {"oneOf": "anyOf"}
        return {keys.get(key, key): _adapted(part, names) for key, part in schema.items()}
    if isinstance(schema, list):
        return [_adapted(part, names) for part in schema]
    if isinstance(schema, str) and schema.startswith(_PREFIX):
        return _PREFIX + names.get(name := schema.removeprefix(_PREFIX), name)
    return schema
