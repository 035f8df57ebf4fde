"""Draw varying.png: python docs/pictures/varying.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sparsekrig as sk

places = np.stack(np.meshgrid(np.linspace(0, 100, 21), np.linspace(0, 60, 13)), axis=-1).reshape(-1, 2)
rough = {
    "coordinates": places,
    "sill": np.exp(2.5 * np.tanh((places[:, 0] - 55 + places[:, 1] / 3 - 10) / 15)),
}
truth = sk.Nugget(sill=0.002) + sk.Matern(nu=1.5, range=25) + sk.Exponential(sill=0.1, range=4, varying=rough)
cells = sk.Grid(bbox=[0, 0, 100, 60], cell=0.5)
field = sk.simulate(truth, cells, seed=4)
rows = np.random.default_rng(0).choice(len(field.coordinates), 1500, replace=False)
points, values = field.coordinates[rows], field.realisations[0, rows]

panels = [("The field", field.realisations[0], "viridis", None)]
for title, stationary in (("one model for all", True), ("auto", False)):
    model = sk.fit(points, values, targets=cells, stationary=stationary).model
    deviation = np.sqrt(sk.condition(model, points, values).predict(cells).variance)
    panels.append((f"Standard deviation: {title}", deviation, "magma", 1.0))

figure, axes = plt.subplots(1, 3, figsize=(11, 2.3), layout="constrained")
for axis, (title, layer, colours, top) in zip(axes, panels, strict=True):
    image = axis.imshow(layer.reshape(120, 200), origin="lower", cmap=colours, vmin=top and 0, vmax=top)
    axis.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axis, shrink=0.9)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)
