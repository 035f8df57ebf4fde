"""VTK files, read back by VTK's own readers."""

import importlib
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsekrig as sk

MODEL = "0.1 nugget + 1 spherical(30)"
POINTS, VALUES = np.random.default_rng(0).uniform(0, 20, (9, 3)), np.arange(9.0)


def read(path, kind):
    """Return the centres of the cells, and the arrays. A user's clone may lack VTK; CI may not."""
    xml = (importlib.import_module if os.environ.get("CI") else pytest.importorskip)("vtkmodules.vtkIOXML")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader = getattr(xml, f"vtkXML{kind}Reader")()
    reader.SetFileName(str(path))
    reader.Update()
    found = reader.GetOutput()
    data, bounds = found.GetCellData() if kind == "ImageData" else found.GetPointData(), []
    for cell in range(found.GetNumberOfCells()):
        bounds.append(found.GetCell(cell).GetBounds())
    arrays = {
        data.GetArrayName(at): vtk_to_numpy(data.GetArray(at)) for at in range(data.GetNumberOfArrays())
    }
    return np.reshape(bounds, (-1, 3, 2)).mean(axis=2), arrays


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_grid_is_an_image_whose_cells_hold_the_values(dim, tmp_path):
    grid = sk.Grid(bbox=[-1.5, 2, 3][:dim] + [20] * dim, cell=[2.5, 4, 7][:dim])
    result = sk.condition(MODEL, POINTS[:, :dim], VALUES).predict(grid, within=4)
    sk.write(result, tmp_path / "map.vti")
    centres, arrays = read(tmp_path / "map.vti", "ImageData")
    assert_allclose(centres[:, :dim], result.coordinates)
    assert list(arrays) == ["mean", "variance"]
    assert_array_equal(list(arrays.values()), [result.mean, result.variance])


@pytest.mark.slow
def test_points_are_vertices_and_keep_the_numbers_of_their_file(tmp_path):
    name = 'sg <"ρ"> & more'
    targets = dict(zip("xyz", POINTS.T + 0.1, strict=True)) | {name: VALUES, "rock": ["a"] * 9}
    data = dict(zip("xyz", POINTS.T, strict=True)) | {"cu": VALUES}
    result = sk.krige(data, targets, model=MODEL, value="cu", coordinates=list("xyz"))
    sk.write(result, tmp_path / "points.vtu")
    centres, arrays = read(tmp_path / "points.vtu", "UnstructuredGrid")
    assert_array_equal(centres, result.coordinates)
    assert_array_equal([arrays["mean"], arrays[name]], [result.mean, VALUES])


def test_scattered_targets_are_no_image(tmp_path):
    result = sk.condition(MODEL, POINTS, VALUES).predict(POINTS + 1)
    with pytest.raises(sk.UnsupportedError, match=r"\.vtu"):
        sk.write(result, tmp_path / "map.vti")
    sk.write(result, tmp_path / "either", "vtk")
    assert b'type="UnstructuredGrid"' in (tmp_path / "either").read_bytes()
