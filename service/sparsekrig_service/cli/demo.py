"""`sparsekrig demo`: real terrain, fitted and kriged exactly through the HTTP API."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from sparsekrig.errors import InputError, SparsekrigError
from sparsekrig_service.cli.terminal import say

if TYPE_CHECKING:
    import httpx

    from sparsekrig.geometry.grid import GridLayout
    from sparsekrig.schema import Floats

_CRS = "EPSG:4326"
_KEPT = 100_000  # cells
_SMOOTHING = 3.0  # cells
# The support, in km, sets the cost, so it is given; sill and nugget are fitted.
_START = {
    "type": "sum",
    "terms": [
        {"type": "nugget", "sill": 1},
        {"type": "wendland", "k": 2, "nu": 4, "sill": 300, "range": 0.5},
    ],
}
_FIXED = ["/terms/1/range", "/terms/1/nu"]


def command(
    output: Annotated[Path, Option(help="Where the picture goes.")] = Path("sparsekrig-demo.png"),
) -> None:
    """Hide part of a real terrain model, and krige it back through the HTTP API."""
    import httpx
    import numpy as np

    from sparsekrig_service.local_server import local_service

    if output.suffix.lower() != ".png" or not output.resolve().parent.is_dir():
        raise InputError(
            f"The picture cannot be {str(output)!r}.", remedy="Name a .png in a folder that exists."
        )
    grid, elevation = _terrain()
    kept = np.random.default_rng(0).permutation(grid.size) < _KEPT
    points, relief = grid.centres(), _relief(grid, elevation, kept)

    def rows(chosen: Any) -> dict[str, Any]:
        return {"coordinates": points[chosen].tolist(), "covariates": {"relief": relief[chosen].tolist()}}

    print(f"Jacksboro fault, Tennessee: {kept.sum():,} elevations are kept and {(~kept).sum():,} hidden.")
    say("Starting the service on loopback. The first start compiles its kernels, which takes about a minute.")
    with local_service() as url, httpx.Client(base_url=url, timeout=None, trust_env=False) as client:
        request = {"data": rows(kept) | {"values": elevation[kept].tolist()}, "crs": _CRS}
        model = _post(client, "/v1/fits", request | {"model": _START, "fixed": _FIXED})["model"]
        nugget, wendland = model["terms"]
        print(
            f"  Wendland model: sill {wendland['sill']:.0f} m², nugget {nugget['sill']:.2g} m², support 500 m"
        )
        reply = _post(
            client, "/v1/predictions", request | {"model": model, "engine": "exact", "targets": rows(~kept)}
        )

    mean, deviation = elevation.copy(), np.zeros(grid.size)
    mean[~kept], deviation[~kept] = reply["mean"], np.sqrt(reply["variance"])
    errors, report = (mean - elevation)[~kept], reply["report"]
    print(f"  exact, from all {report['rows_used']:,} observations, with {report['targets']:,} variances")
    print(f"RMSE: {np.sqrt(np.mean(errors**2)):.2f} m (the terrain varies by {elevation.std():.0f} m)")
    print(f"Coverage of the 95 % intervals: {np.mean(np.abs(errors) <= 1.96 * deviation[~kept]):.1%}")
    _draw(grid, mean, deviation, output)
    print(f"Picture: {output}")


def _terrain() -> "tuple[GridLayout, Floats]":
    """Return the elevation model that matplotlib ships, south row first."""
    from matplotlib.cbook import get_sample_data

    from sparsekrig.geometry.grid import GridLayout

    sample: Any = get_sample_data("jacksboro_fault_dem.npz")
    with sample:
        origin = float(sample["xmin"]), float(min(sample["ymin"], sample["ymax"]))
        cell, image = (float(sample["dx"]), float(sample["dy"])), sample["elevation"][::-1]
    return GridLayout(origin=origin, cell=cell, shape=image.shape[::-1]), image.ravel().astype(float)


def _relief(grid: "GridLayout", elevation: "Floats", kept: Any) -> "Floats":
    """Return a moving average of the kept cells. As external drift it leaves a field of short range."""
    from scipy.ndimage import gaussian_filter

    total, weight = (
        gaussian_filter(each.reshape(grid.shape[::-1]), _SMOOTHING) for each in (elevation * kept, 1.0 * kept)
    )
    return (total / weight).ravel()


def _post(client: "httpx.Client", route: str, body: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    response = client.post(route, json=body)
    reply = response.json()
    if response.status_code != 200:
        raise SparsekrigError(
            reply.get("detail", f"{route} did not finish."), remedy=reply.get("remedy", "Try again.")
        )
    print(f"POST {route}: {time.perf_counter() - start:.1f} seconds")
    for warning in reply["warnings"]:
        say(f"  warning: {warning['message']}")
    return reply


def _draw(grid: "GridLayout", mean: "Floats", deviation: "Floats", path: Path) -> None:
    """Draw the whole map, and below it a part in which single cells can be seen."""
    import numpy as np

    from sparsekrig.io.write.any import atomic_path
    from sparsekrig.plots.figure import new_figure, save_png

    figure, frames = new_figure(4, across=2, size=(6.0, 4.8))
    (lon, lat), close = grid.axes(), (slice(150, 200), slice(170, 230))
    layers = (
        ("Kriged elevation (m)", mean, "terrain"),
        ("Standard deviation (m); 0 at the data", deviation, "magma"),
    )
    for column, (title, values, colours) in enumerate(layers):
        image = values.reshape(grid.shape[::-1])
        for axes, (rows, columns) in zip(frames[column::2], ((slice(None),) * 2, close), strict=True):
            mesh = axes.pcolormesh(
                lon[columns], lat[rows], image[rows, columns], cmap=colours, rasterized=True
            )
            axes.set(aspect=1 / np.cos(np.radians(lat.mean())), xlabel="Longitude", ylabel="Latitude")
            axes.ticklabel_format(useOffset=False)
            axes.locator_params(nbins=4)
            figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
        x, y = lon[close[1]][[0, -1, -1, 0, 0]], lat[close[0]][[0, 0, -1, -1, 0]]
        frames[column].plot(x, y, color="white", linewidth=1.2)
        frames[column].set_title(title)
        frames[column + 2].set_title("Inside the white box")
    with atomic_path(path) as draft, draft.open("wb") as stream:
        save_png(figure, stream)
