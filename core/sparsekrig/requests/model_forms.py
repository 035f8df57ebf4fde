"""The forms that the `model` of a request takes."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from sparsekrig.errors import InputError
from sparsekrig.models import AnyModel, Model, parse_model
from sparsekrig.models.text import is_unfitted

_Text = Annotated[str, Field(description='Short text, such as "0.05 nugget + 0.59 spherical(897)".')]

ModelOrText = Annotated[
    AnyModel, BeforeValidator(lambda given: given, json_schema_input_type=AnyModel | _Text)
]


def model_or_unfitted(source: Any) -> Model | str:
    """Return the model, but text that asks for a fit as it is."""
    return source if is_unfitted(source) else parse_model(source)


def nothing_to_fit(wanted: str) -> InputError:
    lacking = "There is no model" if wanted == "auto" else "The model has no sill and no range"
    return InputError(
        f"{lacking}, and there are no data to fit one to.",
        remedy='Give data, or a model such as "2 spherical(100)".',
    )


def _form(value: Any) -> str:
    return "<model>" if not isinstance(value, str) else "<auto>" if value == "auto" else "<text>"


# Once it is read, it is a string only if a model is yet to be fitted.
ModelChoice = Annotated[
    Annotated[Literal["auto"], Tag("<auto>")]
    | Annotated[_Text, AfterValidator(model_or_unfitted), Tag("<text>")]
    | Annotated[AnyModel, Tag("<model>")],
    Discriminator(_form),
]
