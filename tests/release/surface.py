"""List everything that a user's program can rely on, one fact a line.

Run this file at a release to renew the record, `surface.txt`. A later version may add facts, and
must keep every recorded one.
"""

import inspect
import tempfile
from pathlib import Path

import pydantic
import typer

import sparsekrig
from sparsekrig_service.app import create_app
from sparsekrig_service.cli import application
from sparsekrig_service.settings import known_variables, load_settings

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
RECORD = Path(__file__).with_name("surface.txt")


def recorded_facts():
    return set(RECORD.read_text().splitlines())


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        yield f"{name}({parameter.name})"
        if parameter.kind in POSITIONAL:
            yield f"{name}({parameter.name}) at {position}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) optional"


def members(name, kind, seen):
    """The attributes of a class. What the families of models have in common is listed for the first one."""
    for base in kind.__mro__[1:-1]:
        if base.__name__ in sparsekrig.__all__ or base.__module__ == "builtins":
            yield f"{name} is {base.__name__}"
    inherited = set(dir(pydantic.BaseModel)) | set(dir(Exception))
    if issubclass(kind, sparsekrig.Model) and kind is not sparsekrig.Model:
        inherited |= set(dir(sparsekrig.Model)) | seen
        seen |= set(dir(kind))
    fields = getattr(kind, "model_fields", {})
    for field, info in fields.items():
        yield f"{name}.{field}"
        if not info.is_required():
            yield f"{name}.{field} optional"
    for member in set(dir(kind)) - inherited - set(fields):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            value = inspect.getattr_static(kind, member)
            value = getattr(value, "__func__", value)
            if inspect.isfunction(value):
                yield from arguments(f"{name}.{member}", value)


def python_facts():
    recorded = {line.split()[1] for line in recorded_facts() if line.startswith("python ")}
    seen = set()
    for name in sorted(sparsekrig.__all__, key=lambda name: (name not in recorded, name)):
        value = getattr(sparsekrig, name)
        yield name
        yield from members(name, value, seen) if inspect.isclass(value) else arguments(name, value)


def command_facts():
    for name, command in typer.main.get_command(application()).commands.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            if parameter in positional:
                labels = [f"argument {positional.index(parameter)}"]
            else:
                labels = [*parameter.opts, *parameter.secondary_opts]
            for label in labels:
                yield f"{name} {label}"
                if not parameter.required:
                    yield f"{name} {label} optional"
                if getattr(parameter, "is_flag", False):
                    yield f"{name} {label} takes no value"
                if parameter.multiple:
                    yield f"{name} {label} repeats"


class Bodies:
    """Flatten JSON schemas into the paths of their fields, whatever the schemas are called."""

    def __init__(self, schemas):
        self.schemas = schemas
        self.models = {}

    def fields(self, path, schema, is_request, inside=()):
        if "$ref" in schema:
            name = schema["$ref"].rsplit("/", 1)[1]
            if name not in inside:
                yield from self.fields(path, self.schemas[name], is_request, (*inside, name))
            return
        tag = schema.get("properties", {}).get("type", {}).get("const")
        if tag in sparsekrig.models.MODEL_TYPES and not path.startswith("model "):
            self.models[tag, is_request] = schema
            yield f"{path} is a model"
            return
        if tag in sparsekrig.models.MODEL_TYPES and "." in path:
            yield f"{path} is a model"
            return
        path += f"<{tag}>" if tag else ""
        for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
            yield f"{path} = {value}"
        for option in (*schema.get("anyOf", []), *schema.get("oneOf", []), *schema.get("allOf", [])):
            yield from self.fields(path, option, is_request, inside)
        for key in ("items", "additionalProperties"):
            if isinstance(schema.get(key), dict):
                yield from self.fields(f"{path}[]", schema[key], is_request, inside)
        for name, field in schema.get("properties", {}).items():
            yield f"{path}.{name}"
            if is_request and name not in schema.get("required", []):
                yield f"{path}.{name} optional"
            if not (tag and name == "type"):
                yield from self.fields(f"{path}.{name}", field, is_request, inside)


def http_facts():
    with tempfile.TemporaryDirectory() as folder:
        document = create_app(load_settings(data_dir=folder)).openapi()
    bodies = Bodies(document["components"]["schemas"])
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            yield f"{route} is called {operation['operationId']}"
            for parameter in operation.get("parameters", []):
                label = f"{route} {parameter['in']} {parameter['name']}"
                yield label
                yield from bodies.fields(label, parameter.get("schema", {}), True)
            parts = {"body": operation.get("requestBody", {}), **operation["responses"]}
            for part, content in parts.items():
                for media, described in content.get("content", {}).items():
                    label = "problem" if media == "application/problem+json" else f"{route} {part}"
                    yield f"{label} as {media}"
                    yield from bodies.fields(label, described.get("schema", {}), part == "body")
    for (_, is_request), schema in list(bodies.models.items()):
        yield from bodies.fields(f"model {'request' if is_request else 'reply'}", schema, is_request)


def facts():
    sources = {
        "python": python_facts(),
        "command": command_facts(),
        "http": http_facts(),
        "setting": known_variables(),
    }
    return {f"{kind} {fact}" for kind, found in sources.items() for fact in found}


if __name__ == "__main__":
    found = facts()
    RECORD.write_text("".join(sorted(f"{fact}\n" for fact in found if f"{fact} optional" not in found)))
