"""The taper adviser, as Python users meet it."""

from typing import Any

from numpy.typing import ArrayLike

from sparsekrig.models import Model
from sparsekrig.requests.taper import TaperAdvice, TaperRequest
from sparsekrig.schema import announce, plain_errors


def advise_taper(
    model: Model | dict[str, Any],
    coordinates: ArrayLike,
    *,
    neighbours: float | None = None,
    memory: int | str | None = None,
    crs: str | None = None,
) -> TaperAdvice:
    """Return the widest valid taper, at least as smooth as the model, within a budget; and their product.

    `neighbours` bounds the mean number of data within the taper, and `memory`, such as "2GB", the exact
    engine's estimate. `coordinates` has shape (n, dim).
    """
    fields = {
        "model": model,
        "coordinates": coordinates,
        "neighbours": neighbours,
        "memory": memory,
        "crs": crs,
    }
    with plain_errors():
        request = TaperRequest.model_validate(fields)
    advice = request.at_coordinates()
    announce(advice.warnings)
    return advice
