"""The model "auto" for data on disk, chosen on a sample that shows both long and short distances."""

import numpy as np

from sparsekrig.errors import sampled_from
from sparsekrig.fitting.fit import fit_for_field
from sparsekrig.fitting.results import Fit
from sparsekrig.kriging.options import FieldOptions
from sparsekrig.problem.inputs import Targets
from sparsekrig.problem.observations import usable_observations
from sparsekrig.schema import Notice
from sparsekrig.streaming.store import StoredData

SPREAD_ROWS = 8000  # from all over the data; the patches together hold as many again
_PATCHES = 8


def fit_on_sample(stored: StoredData, options: FieldOptions, wanted: str = "auto") -> Fit:
    """Choose a model for the engine of the options. For tiles it is a compact one, or that `wanted`."""
    sample, rows, patches = stored.spread_and_patches(SPREAD_ROWS, _PATCHES)
    # Candidates are judged at the targets' distances from the data, which only a patch shows truly.
    rng = np.random.default_rng(0)
    points = [rng.uniform(patch.min(axis=0), patch.max(axis=0), patch.shape) for patch in patches]
    scores = stored.transformation.forward(sample.values)
    sample = sample.model_copy(update={"values": scores})
    named = options.value_transform
    with sampled_from(rows):
        fit = fit_for_field(
            sample,
            options.model_copy(update={"transform": "none"}) if named else options,
            Targets(coordinates=np.vstack(points)) if patches else None,
            wanted=wanted,
        )
        of_sample = usable_observations(sample, stored.space).notices  # those of all data are told instead
    notices = [notice for notice in fit.warnings if notice not in of_sample]
    if patches:
        message = (
            f"The model was fitted on a sample of {len(rows):,} of the {stored.used:,} rows: {SPREAD_ROWS:,} "
            f"from all over, and {len(patches)} dense patches."
        )
        if wanted == "auto":
            message += " Only compact models were tried, as tiles need one. To use another, give the model."
        notices.insert(0, Notice(code="fitted-on-sample", message=message))
    model = fit.model.replace(transform=named) if named else fit.model
    return fit.model_copy(update={"warnings": notices, "model": model, "transform": named or fit.transform})
