"""Totals against sums over the realisations themselves, and against what is known of Gaussian fields."""

import io
import json

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import kstest

import oracle
import sparsekrig as sk
from sparsekrig.kriging import draws
from sparsekrig.requests.datasets.sources import LocalSources
from sparsekrig.requests.simulation import SimulateRequest
from sparsekrig.simulation import batches

MODEL = "0.1 nugget + 1 spherical(30)"
GRID = {"bbox": [0, 0, 40, 30], "cell": 5}
POINTS = np.random.default_rng(0).uniform(0, [40, 30], (12, 2))
VALUES = 3 + np.sin(POINTS[:, 0] / 9)
DATA = {"coordinates": POINTS, "values": VALUES}
TRIANGLE, BOX = shapely.Polygon([(1, 2), (33, 7), (12, 28)]), shapely.box(8, 6, 38, 17)


def features(*pairs, **more):
    listed = [
        {"type": "Feature", "properties": {"name": name}, "geometry": json.loads(shapely.to_geojson(shape))}
        for name, shape in pairs
    ]
    return {"type": "FeatureCollection", "features": listed, **more}


def run(totals, targets=None, files=None, **body):
    usual = {"data": DATA, "model": MODEL, "count": 20, "seed": 1, "realisations": True}
    request = SimulateRequest(**usual | body, targets=targets or {"grid": GRID}, totals=totals)
    return request.run(files or LocalSources())


def codes(result):
    return {notice.code for notice in result.warnings}


def assert_sums(row, fields, **amounts):
    """The last of the amounts weights the grade."""
    above = np.isfinite(fields) if row.cutoff is None else fields > row.cutoff
    for name, weights in amounts.items():
        assert_allclose(getattr(row, name).values, above @ weights, rtol=1e-10)
    contained = np.where(above, fields, 0) @ weights
    with np.errstate(invalid="ignore"):
        assert_allclose(row.mean_grade.values, contained / (above @ weights), rtol=1e-10)
    return contained


def test_zones_with_cut_cells_and_varying_properties_in_many_batches(monkeypatch, rng):
    monkeypatch.setattr(batches, "BATCH_VALUES", 200)
    density, thickness = rng.uniform(1, 3, (2, 48))
    asked = {"cutoffs": [3.5, 3, 99], "density": density, "thickness": thickness, "grade_unit": "%"}
    zones = features(("a", TRIANGLE), ("b", BOX))
    result = run(asked | {"zones": zones, "length_unit": "ft"}, transform="log")
    x, y = result.coordinates.T
    cells = shapely.box(x - 2.5, y - 2.5, x + 2.5, y + 2.5)
    for rows, shape in zip(result.totals.by_zone(), [TRIANGLE | BOX, TRIANGLE, BOX], strict=True):
        assert [row.cutoff for row in rows] == [None, 3, 3.5, 99]
        assert rows[0].area.mean == pytest.approx(shape.area)
        area = shapely.area(shapely.intersection(cells, shape))
        mass = area * thickness * 0.3048**3 * density
        for row in rows:
            metal = assert_sums(row, result.realisations, area=area, volume=area * thickness, mass=mass) / 100
            assert_allclose(row.contained.quantiles, np.quantile(metal, [0.05, 0.5, 0.95]))
    assert [row.zone for row in result.totals.whole] == [None, "a", "b"]
    assert list(result.totals.units.values()) == ["foot²", "foot³", "t", "%", "t"]
    assert result.totals.above[2].mean_grade.mean is None


@pytest.mark.parametrize(
    "engine", ["exact", "iterative", "vecchia", "tiled", {"type": "local", "max_points": 12}]
)
@pytest.mark.filterwarnings("ignore:Each target was drawn given its neighbours")
def test_mean_and_spread_are_those_of_dense_kriging(engine):
    field, count = sk.condition(MODEL, POINTS, VALUES, engine=engine), 1500
    result = field.simulate(sk.Grid(**GRID), cutoffs=[3.4], count=count, seed=2)
    covariance = oracle.isotropic(oracle.spherical, 1, 30)
    mean, joint = oracle.krige(covariance, POINTS, VALUES, result.coordinates, nugget=0.1, joint=True)
    (whole,), (above,) = result.totals.whole, result.totals.above
    assert result.realisations is None
    assert whole.contained.standard_deviation == pytest.approx(25 * np.sqrt(joint.sum()), rel=0.07)
    expected = 25 * ndtr((mean - 3.4) / np.sqrt(np.diag(joint))).sum()
    assert abs(above.area.mean - expected) < 4 * above.area.standard_deviation / np.sqrt(count)


def test_masks_and_within_leave_cells_out():
    result = run([3], {"grid": GRID, "mask": features(("a", TRIANGLE)), "within": 6})
    assert 0 < np.isnan(result.realisations[0]).sum() < 48
    for row in result.totals.by_zone()[0]:
        assert_sums(row, result.realisations, area=np.full(48, 25.0))


def test_a_grid_without_a_box_covers_the_polygons():
    site = shapely.box(-20, -10, 60, 40)
    for totals, mask in (({"zones": features(("a", site))}, {}), ({}, {"mask": features(("a", site))})):
        assert run(totals, {"grid": {"cell": 10}} | mask).totals.whole[0].area.mean == pytest.approx(4000)
    cut = run({"zones": features(("a", site))})
    assert "30 % of 'a'" in next(n.message for n in cut.warnings if n.code == "zones-not-covered")


def test_lon_lat_cells_have_their_own_areas():
    globe = {"grid": {"bbox": [0, -90, 360, 90], "cell": 30}}
    options = {"data": None, "crs": "EPSG:4326", "model": "1 exponential(3000)"}
    result = run({"cutoffs": [0], "thickness": 2, "density": 1.5}, globe, **options)
    south, north = np.radians(result.coordinates[:, 1] + [[-15], [15]])
    area = 6371**2 * np.pi / 6 * (np.sin(north) - np.sin(south))
    assert_sums(result.totals.above[0], result.realisations, area=area, volume=2e6 * area, mass=3e6 * area)
    across_greenwich = run({"zones": features(("a", shapely.box(-45, 0, 45, 90)))}, globe, **options)
    assert across_greenwich.totals.whole[0].area.mean == pytest.approx(4 * np.pi * 6371**2 / 8)


def test_polygons_in_degrees_are_brought_into_the_crs():
    from pyproj import Geod

    plot = shapely.box(9.0001, 0.00005, 9.0003, 0.0002)
    grid = {"grid": {"bbox": [500_000, 0, 500_040, 30], "cell": 5}}
    result = run({"zones": features(("a", plot))}, grid, data=None, crs="EPSG:32632")
    on_ground = Geod(ellps="WGS84").geometry_area_perimeter(plot)[0]
    assert result.totals.whole[0].area.mean == pytest.approx(on_ground * 0.9996**2, rel=1e-4)
    assert codes(result) == {"crs-assumed"}


@pytest.mark.parametrize("block", [None, {"size": [10, 10, 4], "points": 2}])
def test_a_block_model_brings_its_density_and_domains(block, rng):
    centres = sk.Grid(bbox=[0, 0, 0, 30, 20, 8], cell=[10, 10, 4]).layout().centres()
    density, domain = rng.uniform(2, 3, 12), np.array(["10", "2", "=oxide"] * 4)
    files = LocalSources()
    table = files.add(dict(zip("xyz", centres.T, strict=True)) | {"sg": density, "domain": domain})
    asked = {"cutoffs": [0], "density": "sg", "zones": "domain"}
    result = run(asked, {"dataset": table, "block": block}, files, data=None, crs="EPSG:2263")
    assert [row.zone for row in result.totals.above] == [None, "2", "10", "=oxide"]
    for row in result.totals.above:
        volume = 400.0 * ((domain == row.zone) | (row.zone is None))
        assert_sums(row, result.realisations, volume=volume, mass=volume * density * (1200 / 3937) ** 3)
    assert ("cell-assumed" in codes(result)) == (block is None)


def test_rasters_give_thickness_and_zones(tmp_path):
    path = tmp_path / "classes.asc"
    path.write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 30\n2 7\n")
    field = sk.condition(MODEL, POINTS, VALUES)
    totals = field.simulate(sk.Grid(**GRID), zones=path, thickness=str(path), count=20).totals
    assert {row.zone: row.volume.mean for row in totals.whole} == {None: 3900, "2": 1800, "7": 2100}


def test_polygons_as_targets_count_whole():
    result = run([3], {"polygons": features(("a", TRIANGLE), ("b", BOX)), "spacing": 5})
    assert_sums(result.totals.above[0], result.realisations, area=np.array([TRIANGLE.area, BOX.area]))


def test_each_of_several_variables_has_totals():
    terms = [{"sills": [[1, 5], [5, 100]], "model": {"type": "spherical", "range": 30}}]
    data = {"variables": {"cu": DATA, "ni": DATA | {"values": 100 * VALUES}}}
    result = run(
        True, data=data, model={"type": "coregionalisation", "variables": ["cu", "ni"], "terms": terms}
    )
    for name, each in result.variables.items():
        assert (each.totals.above[0].cutoff > 100) == (name == "ni")
        assert_sums(each.totals.above[3], each.realisations, area=np.full(48, 25.0))
    assert set(sk.to_table(result)["variable"].to_pylist()) == {"cu", "ni"}


@pytest.mark.parametrize("cutoffs", [[3], [2, 3, 4, 99]])
def test_tables_and_pictures_hold_the_totals(cutoffs):
    result = run({"cutoffs": cutoffs, "zones": features(("$a^", TRIANGLE), ("_b", BOX))})
    table = sk.to_table(result).to_pydict()
    assert table["area_quantile_0.95"][1] == result.totals.above[0].area.quantiles[2]
    assert (table["zone"][-1], table["area_unit"][0]) == ("_b", "units²")
    sk.write(result, picture := io.BytesIO(), "png")
    assert picture.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("totals", "more", "code"),
    [
        ({"density": 2, "thickness": 1}, {}, "metres-assumed"),
        ({"density": 2, "length_unit": "m"}, {}, "thickness-assumed"),
        ({"density": 2700, "thickness": 1, "length_unit": "m"}, {}, "density-unlikely"),
        (True, {"count": 3}, "few-realisations"),
        (True, {"targets": {"grid": GRID | {"cell": 7}}}, "grid-beyond-bbox"),
        (True, {"targets": {"grid": {"cell": 5}}}, "totals-of-box"),
        ({"zones": ["a", None] * 24}, {}, "outside-zones"),
        (
            True,
            {"targets": {"grid": GRID | {"bbox": [0, 7e6, 10, 7e6 + 10]}}, "crs": "EPSG:3857", "data": None},
            "areas-distorted",
        ),
    ],
)
def test_what_was_assumed_is_told(totals, more, code):
    assert codes(run(totals, **more)) == {code}


@pytest.mark.parametrize(
    ("totals", "targets", "cause"),
    [
        (True, {"coordinates": [[1, 2], [3.3, 4.1], [7.123, 9]]}, "no size"),
        ({"density": -1}, None, "negative"),
        ({"density": [1, 2]}, None, "48 targets"),
        ({"density": "sg"}, None, "do not come from a file"),
        ({"grade_unit": "%"}, None, "without a density"),
        ({"zones": features(("a", shapely.box(90, 90, 99, 99)))}, None, "No target lies in a zone"),
        ({"zones": ["a"] * 48, "zone_names": "name"}, None, "attribute of polygons"),
    ],
)
def test_refusals(totals, targets, cause):
    with pytest.raises(sk.InputError, match=cause):
        run(totals, targets)


def test_too_many_rows_are_refused_before_any_draw():
    with pytest.raises(sk.TooLargeError, match="rows of totals"):
        run({"zones": list(range(48)), "cutoffs": list(range(100))}, count=1000)


def test_a_distribution_that_the_data_contradict_is_told(rng):
    data = {"coordinates": rng.uniform(0, [40, 30], (150, 2)), "values": rng.lognormal(0, 1.5, 150)}
    job = {"targets": {"grid": GRID | {"cell": 2}}, "data": data}
    assert "totals-unlike-data" in codes(run([3], model="40 nugget + 1 spherical(5)", **job))
    assert "totals-unlike-data" not in codes(
        run([3], model="2.2 nugget + 0.1 spherical(5)", transform="log", **job)
    )


def test_totals_on_the_iterative_engine_krige_whole_fields_or_warn(monkeypatch):
    monkeypatch.setattr(draws, "_EXACT_SECONDS", -1)  # as in a large job
    assert run(None, engine="iterative").report.method == "vecchia"
    assert run(True, engine="iterative").report.method == "cholesky"
    monkeypatch.setattr(draws, "_SUMMED_SECONDS", -1)
    assert "approximate-totals" in codes(run(True, engine="iterative"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")
def test_the_true_total_falls_evenly_among_the_realisations():
    grid, ranks = sk.Grid(bbox=[0, 0, 60, 60], cell=6), []
    centres = grid.layout().centres()
    for seed in range(100):
        points = np.random.default_rng(seed).uniform(0, 60, (40, 2))
        places = np.vstack([points, centres])
        covariance = oracle.isotropic(oracle.spherical, 1, 30)(places, places) + 0.1 * np.eye(len(places))
        truth = np.exp(
            np.linalg.cholesky(covariance) @ np.random.default_rng([seed, 1]).normal(size=len(places))
        )
        field = sk.condition(MODEL, points, truth[:40], transform="log")
        drawn = field.simulate(grid, cutoffs=[1], count=50, seed=seed).totals.above[0].contained.values
        ranks.append(np.mean(drawn < 36 * truth[40:] @ (truth[40:] > 1)))
    assert kstest(ranks, "uniform").pvalue > 0.01
    assert 0.8 <= np.mean(np.abs(np.array(ranks) - 0.5) < 0.45) <= 0.97
