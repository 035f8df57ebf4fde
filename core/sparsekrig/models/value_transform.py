"""The names of the transforms that values can be given, one of which a fitted model may record."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from sparsekrig.schema import Schema


class BoxCox(Schema):
    """(y^λ - 1) / λ, which is log y at λ = 0."""

    box_cox: float = Field(ge=-5, le=5, description="The power λ.")


def _form(value: Any) -> str:
    return "<name>" if isinstance(value, str) else "<object>"


Transform = Annotated[
    Annotated[Literal["log", "normal_score", "declustered_normal_score"], Tag("<name>")]
    | Annotated[BoxCox, Tag("<object>")],
    Discriminator(_form),
]
TransformChoice = Annotated[
    Annotated[Literal["auto", "none", "log", "normal_score", "declustered_normal_score"], Tag("<name>")]
    | Annotated[BoxCox, Tag("<object>")],
    Discriminator(_form),
]


def named_transform(choice: TransformChoice | None) -> Transform | None:
    """Return the transform that a choice names, if it names one."""
    return None if choice == "auto" or choice == "none" else choice


def transform_text(transform: Transform) -> str:
    """Return it as short text and the command line spell it."""
    return transform if isinstance(transform, str) else f"box_cox={transform.box_cox!r}".removesuffix(".0")


def scale_name(transform: Transform | None) -> str:
    """Return such words as "the log scale"."""
    if isinstance(transform, BoxCox):
        return f"the Box-Cox ({transform.box_cox:g}) scale"
    return f"the {transform.replace('_', ' ')} scale" if transform else "the data's own scale"
