"""Small files of features and grids, written by GDAL, xarray and the standard library."""

import io
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
import xarray
from pyproj import CRS
from rasterio import Affine

POINTS = np.array([[500_010.5, 20.25], [500_040.0, 25.0], [500_025.0, 60.5]])
ZINC = np.array([1.25, 2.5, 4.0])
CRS_CODE = "EPSG:32632"
FIELD = shapely.box(500_000, 0, 500_030, 70)
CELLS = np.array([[1.5, 2.5, np.nan], [4.25, 5.125, 6.0]])  # north up, of 20 by 35 from (500000, 0)
CENTRES = [[500_010 + 20 * column, 17.5 + 35 * row] for row in range(2) for column in range(3)]


def write_layer(path, shapes, crs=CRS_CODE, columns=None, kind=None, **options):
    columns = {"zinc": ZINC} if columns is None else columns
    kind = kind or shapes[0].geom_type + " Z" * shapes[0].has_z
    arrays = [np.asarray(column) for column in columns.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), arrays, list(columns), geometry_type=kind, crs=crs, **options
    )
    return path


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def files_of(write):
    """Return by name what `write` puts in a folder."""
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}


def write_site(folder, names=("site.gpkg", "site.gpkg")):
    """Write a layer of polygons, and then one of points."""
    write_layer(folder / names[0], [FIELD], columns={"owner": np.array(["Ann"], object)}, layer="field")
    write_layer(folder / names[1], shapely.points(POINTS), layer="samples")


def write_grid(path, driver, cells=CELLS, crs=CRS_CODE):
    nodata = -9999 if driver in ("AAIGrid", "GTiff") else 1.701410009187828e38
    profile = {"width": 3, "height": 2, "count": 1, "dtype": "float32", "nodata": nodata, "crs": crs}
    with (
        rasterio.Env(GDAL_PAM_ENABLED="NO"),
        rasterio.open(
            path, "w", driver=driver, transform=Affine(20, 0, 500_000, 0, -35, 70), **profile
        ) as raster,
    ):
        raster.write(np.nan_to_num(cells, nan=nodata).astype(np.float32), 1)
    return path


def grid_dataset(cells=CELLS):
    return xarray.Dataset(
        {
            "height": (("north", "east"), cells, {"grid_mapping": "utm"}),
            "utm": ((), 0, CRS(CRS_CODE).to_cf()),
        },
        {
            "east": ("east", [500_010.0, 500_030, 500_050], {"standard_name": "projection_x_coordinate"}),
            "north": ("north", [52.5, 17.5], {"axis": "Y"}),
        },
    )


def netcdf(dataset, engine="h5netcdf", **options):
    return files_of(lambda folder: dataset.to_netcdf(folder / "file", engine=engine, **options))["file"]
