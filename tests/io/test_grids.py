"""ESRI, Surfer and GSLIB grids and NetCDF, as data, targets, masks and covariates."""

import io

import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk
from gis_files import (
    CELLS,
    CENTRES,
    CRS_CODE,
    POINTS,
    ZINC,
    files_of,
    grid_dataset,
    netcdf,
    write_grid,
    zipped,
)
from sparsekrig.errors import InputError, SparsekrigWarning
from sparsekrig.io.read.any import read_table

MODEL = {"type": "spherical", "sill": 2, "range": 60}
DATA = {"x": POINTS[:, 0], "y": POINTS[:, 1], "zinc": ZINC}
FLAT = CELLS[::-1].ravel()
PACKED = {"height": {"dtype": "int16", "scale_factor": 0.125, "add_offset": 1.0, "_FillValue": -1}}
GSLIB_ROWS = "height\n" + "\n".join(map(str, FLAT))


def by_gdal(driver):
    return zipped(files_of(lambda folder: write_grid(folder / "dem.grd", driver)))


GRIDS = {
    "esri": lambda: by_gdal("AAIGrid"),
    "esri by centres": lambda: (
        b"NCOLS 3\r\nNROWS 2\r\nXLLCENTER 500010\r\nYLLCENTER 17,5\r\nDX 20\r\nDY 35\r\n"
        b"NODATA_VALUE -3.4028234663852886e+38\r\n1,5 2,5\r\n-3.402823e+38 4,25 5,125 6\r\n"
    ),
    "surfer text": lambda: by_gdal("GSAG"),
    "surfer 6": lambda: by_gdal("GSBG"),
    "surfer 7": lambda: by_gdal("GS7BG"),
    "gslib": lambda: f"Heights\n1 3 2 1 500010 17.5 0.5 20 35 1 1\n{GSLIB_ROWS}".encode(),
    "netcdf 4": lambda: netcdf(grid_dataset().transpose(), encoding=PACKED),
    "netcdf 3": lambda: netcdf(grid_dataset().expand_dims(time=[3.0]), "scipy"),
    "xarray": grid_dataset,
}


@pytest.mark.parametrize("name", GRIDS)
def test_every_grid_serves_as_a_geotiff_does(name, tmp_path):
    grid, geotiff = GRIDS[name](), write_grid(tmp_path / "dem.tif", "GTiff")
    sample = sk.read(grid)
    assert_array_equal(sample.points, CENTRES)
    assert_array_equal(sample.values, FLAT)
    assert sample.crs == (CRS_CODE if name in ("esri", "netcdf 4", "netcdf 3", "xarray") else None)
    for use in (
        lambda raster: {"at": raster},
        lambda raster: {"at": CENTRES, "mask": raster},
        lambda raster: {"at": POINTS + 9, "covariates": {"height": raster}},
    ):
        result, expected = (sk.krige(DATA, **use(raster), model=MODEL) for raster in (grid, geotiff))
        assert_allclose(result.mean, expected.mean)
        assert result.grid == expected.grid


@pytest.mark.parametrize(
    ("cells", "words"),
    [("1 2 3", "3 numbers where its header promises 4"), ("1 2 3 4 5", "5 numbers"), ("1 2 3x 4", "'3x'")],
)
@pytest.mark.parametrize(
    "header", ["ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n", "DSAA\n2 2\n0 1\n0 1\n1 4\n"]
)
def test_a_damaged_text_grid_is_refused(header, cells, words):
    with pytest.raises(InputError, match=words):
        sk.read((header + cells).encode())


def test_a_gslib_grid_of_three_axes_and_two_realisations():
    rows = "1\nvalue\n" + "\n".join(map(str, range(24)))
    sample = sk.read(f"SGSIM\n{rows}".encode(), gslib_grid="3,5,10,2,1,2,2,-1,0.5", value="value_2")
    assert sample.points[[0, 1, 3, 6]].tolist() == [[5, 1, -1], [15, 1, -1], [5, 3, -1], [5, 1, -0.5]]
    assert sample.values.tolist() == list(range(12, 24))
    with pytest.warns(SparsekrigWarning, match="does not place its grid"):
        assert sk.read(f"sim (3x2x4)\n{rows}".encode()).points[-1].tolist() == [2.5, 1.5, 3.5]
    with pytest.raises(InputError, match=r"does not define a grid.*--gslib-grid"):
        sk.read(f"SGSIM\n{rows}".encode())
    with pytest.raises(InputError, match="24 rows do not fill a grid of 10 cells"):
        sk.read(f"SGSIM\n{rows}".encode(), gslib_grid="5,0,1,2,0,1")


@pytest.mark.parametrize("bbox", [[500_000, 0, 500_060, 40], [500_000, 0, 0, 500_060, 40, 80]])
def test_our_own_netcdf_reads_back(bbox):
    data = DATA | ({"z": [1, 20, 50]} if len(bbox) > 4 else {})
    result = sk.krige(data, cell=20, bbox=bbox, model=MODEL, crs=CRS_CODE)
    sk.write(result, stream := io.BytesIO(), "netcdf")
    sample = sk.read(stream.getvalue(), value="mean")
    assert (sample.points.tolist(), sample.crs) == (result.coordinates.tolist(), CRS_CODE)
    assert_array_equal(sample.values, result.mean)
    assert sk.krige(data, stream.getvalue(), model=MODEL).grid == result.grid


def test_netcdf_stations_with_times_names_and_a_valid_range():
    rain = [[1, 2, 99], [4, 5, 9.969209968386869e36]]
    stations = xarray.Dataset(
        {"rain": (("time", "n"), rain, {"valid_max": 50.0}), "site": ("n", ["a", "b", "c"])},
        {
            "time": ("time", [0, 36], {"units": "hours since 1970-01-02"}),
            "east": ("n", [5.0, 6, 7], {"units": "degrees_east"}),
            "north": ("n", [50.0, 52, 51], {"units": "degrees_north"}),
        },
    )
    for engine in ("h5netcdf", "scipy"):
        sample = sk.read(content := netcdf(stations, engine), crs=4326)
        assert sample.points[[0, 4]].tolist() == [[5, 50, 1], [6, 52, 2.5]]
        assert_array_equal(sample.values, [1, 2, np.nan, 4, 5, np.nan])
        assert read_table(content).columns["site"].to_pylist() == [*"abcabc"]


def test_netcdf_in_kilometres_or_with_uneven_or_rounded_axes():
    grid = grid_dataset()
    in_km = grid.assign_coords(
        {
            axis: (axis, grid[axis].values / 1000, grid[axis].attrs | {"units": "km"})
            for axis in ("east", "north")
        }
    )
    assert_allclose(sk.read(netcdf(in_km)).points, CENTRES)
    assert read_table(grid.assign_coords(east=[0.0, 1, 3])).grid is None
    lon = np.float32(170 + np.arange(50) / 120)
    fine = xarray.DataArray(np.ones((2, 50)), {"lat": [1, 0], "lon": lon})
    assert_allclose(read_table(fine).grid.cell, [1 / 120, 1], rtol=1e-4)


def test_netcdf_variables_on_other_dimensions_are_named_and_can_be_chosen():
    both = grid_dataset()
    both["by_day"], both["by_member"] = both.height.expand_dims(day=2), -both.height.expand_dims(member=3)
    assert "'by_member'" in read_table(both).notices[0].message
    assert_array_equal(sk.read(netcdf(both), layer="height").values, FLAT)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_netcdf_cannot_name_another_file(way, tmp_path):
    (other := tmp_path / "other.nc").write_bytes(netcdf(grid_dataset()))
    with h5py.File(stream := io.BytesIO(other.read_bytes()), "r+") as file:
        if way == "link":
            file["more"] = h5py.ExternalLink(str(other), "height")
        elif way == "storage":
            file.create_dataset("more", (2,), "f8", external=[(str(other), 0, 16)])
        else:
            layout = h5py.VirtualLayout((2, 3), "f8")
            layout[:] = h5py.VirtualSource(str(other), "height", (2, 3))
            file.create_virtual_dataset("more", layout)
    with pytest.raises(InputError, match="refers to data elsewhere"):
        read_table(stream.getvalue())
