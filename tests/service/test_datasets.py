"""Uploads, and fields conditioned on them."""

import gzip
import hashlib
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import shapely

from gis_files import files_of, write_layer
from service_kit import AT, CSV, FIELD, MODEL, POINTS, VALUES, assert_kriged, ended, problem, submit

TABLE = pa.table(dict(zip("xy", zip(*POINTS, strict=True), strict=True)) | {"zinc": VALUES})


def parquet():
    pyarrow.parquet.write_table(TABLE, stream := io.BytesIO())
    return stream.getvalue()


def arrow():
    with pa.ipc.new_file(stream := io.BytesIO(), TABLE.schema) as writer:
        writer.write_table(TABLE)
    return stream.getvalue()


def geojson():
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": {"zinc": value},
        }
        for point, value in zip(POINTS, VALUES, strict=True)
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:28992"}}
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}).encode()


def workbook():
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [TABLE.column_names, *(list(row.values()) for row in TABLE.to_pylist())]:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def upload(client, content, **options):
    reply = client.post("/v1/datasets", content=content, params=options)
    assert reply.is_success, reply.text
    return reply.json()["id"]


@pytest.mark.parametrize(
    "make", [CSV.encode, lambda: gzip.compress(CSV.encode()), parquet, arrow, geojson, workbook]
)
def test_every_format_serves_as_data(client, make):
    content = make()
    dataset = client.post("/v1/datasets", content=iter([content[:9], content[9:]])).json()

    assert (dataset["id"], dataset["rows"]) == (hashlib.sha256(content).hexdigest(), 6)
    data = {"dataset": dataset["id"], "value": "zinc"}
    assert_kriged(client.post("/v1/predictions", json={"data": data, "model": MODEL} | AT))


def test_a_raster_serves_as_targets(client):
    grid = FIELD | {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}}}
    raster = upload(client, client.post("/v1/predictions?f=geotiff", json=grid).content)

    again = client.post("/v1/predictions", json=FIELD | {"targets": {"dataset": raster}})
    np.testing.assert_allclose(again.json()["mean"], client.post("/v1/predictions", json=grid).json()["mean"])


def test_a_job_keeps_the_other_columns_of_its_targets(client):
    body = FIELD | {"targets": {"dataset": upload(client, "well,x,y\nA-1,5,3\nB-2,8,5\n")}}
    job = ended(client, submit(client, body))

    assert_kriged(client.get(job["results"]))
    assert "B-2" in (text := client.get(job["results"], params={"f": "csv"}).text)
    assert text == client.post("/v1/predictions?f=csv", json=body).text


def test_a_dataset_is_stored_once_listed_and_deleted(client):
    first, second = (client.post("/v1/datasets", content=CSV.replace("zinc", "lead")) for _ in range(2))
    location = first.headers["location"]

    assert (first.status_code, second.status_code) == (201, 200)
    assert first.json() == second.json() == client.get(location).json()
    assert first.json() in client.get("/v1/datasets").json()["items"]
    assert client.delete(location).status_code == 204
    problem(client.get(location), 404, "not-found")


def test_options_given_with_an_upload_stay_with_it(client):
    content = CSV.replace("zinc", "ołów").encode("cp1250")
    data = {"dataset": upload(client, content, encoding="cp1250"), "value": "ołów"}

    assert data["dataset"] != upload(client, content)
    assert_kriged(client.post("/v1/predictions", json={"data": data, "model": MODEL} | AT))


def test_no_request_reads_a_file_of_the_server(client, tmp_path):
    (secret := tmp_path / "secret.csv").write_text(CSV)
    for name in (str(secret), secret.as_uri(), "../" * 9 + str(secret), "-"):
        reply = client.post("/v1/predictions", json={"data": {"dataset": name}, "model": MODEL} | AT)
        problem(reply, 404, "not-found")

    source = f"<SimpleSource><SourceFilename>{secret}</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand band="1">{source}</VRTRasterBand>'
    raster = f'<VRTDataset rasterXSize="2" rasterYSize="2">{band}</VRTDataset>'
    for content in (raster, "II*\0" + raster):
        problem(client.post("/v1/datasets", content=content), 422, "invalid-input")


def test_a_field_of_several_variables(client):
    variables = {"cd": FIELD["data"], "ni": {"coordinates": POINTS[:4], "values": [1, 3, 2, 5]}}
    terms = [{"model": MODEL | {"sill": 1}, "sills": [[2, 1], [1, 3]]}]
    body = {"data": {"variables": variables}}
    body["model"] = {"type": "coregionalisation", "variables": ["cd", "ni"], "terms": terms}
    field = client.post("/v1/fields", json=body).json()

    job = ended(client, submit(client, AT, f"/v1/fields/{field['id']}/predictions?f=csv"))
    stored, direct = client.get(f"{job['results']}?f=json"), client.post("/v1/predictions", json=body | AT)
    assert stored.json()["variables"] == direct.json()["variables"]


def test_a_field_answers_many_times_and_outlives_its_dataset(client):
    dataset = upload(client, CSV.replace("zinc", "copper"))
    field = client.post("/v1/fields", json={"data": {"dataset": dataset}, "model": MODEL}).json()
    location = f"/v1/fields/{field['id']}"
    client.delete(f"/v1/datasets/{dataset}")

    assert client.get(location).json() == field
    assert field in client.get("/v1/fields").json()["items"]
    assert_kriged(client.post(f"{location}/predictions", json=AT))
    assert_kriged(client.get(ended(client, submit(client, AT, f"{location}/predictions"))["results"]))
    assert client.delete(location).status_code == 204
    problem(client.post(f"{location}/predictions", json=AT), 404, "not-found")


@pytest.mark.slow
def test_a_request_on_a_large_dataset_is_admitted_with_the_memory_that_reading_takes(client):
    rows, stream = 810_000, io.BytesIO()
    table = pa.table({"x": np.zeros(rows), "y": np.zeros(rows), "v": np.full(rows, np.nan)})
    few = pa.table({"x": [x * 1.0 for x, _ in POINTS], "y": [y * 1.0 for _, y in POINTS], "v": VALUES})
    pyarrow.parquet.write_table(pa.concat_tables([few, table]), stream)
    dataset = client.post("/v1/datasets", content=stream.getvalue()).json()["id"]
    body = {"data": {"dataset": dataset}, "model": MODEL} | AT

    assert_kriged(client.post("/v1/predictions", json=body))
    job = ended(client, submit(client, body))
    assert job["estimated_memory_bytes"] > 200 * rows
    assert_kriged(client.get(job["results"]))


def test_an_upload_is_checked_and_a_stored_field_keeps_its_codes(client):
    rows = CSV.splitlines()[1:]
    lines = [f"{row},{analyte}" for analyte in ("Zn", "Cu") for row in rows] + ["3,3,ND,Zn", "5,5,-888,Zn"]
    upload = client.post("/v1/datasets", content="\n".join(["x,y,result,test", *lines])).json()
    data = {"dataset": upload["id"], "coordinates": ["x", "y"], "nodata": ["ND", -888]}
    field = client.post("/v1/fields", json={"data": data, "model": MODEL}).json()
    reply = client.post(f"/v1/fields/{field['id']}/predictions", json=AT)
    assert_kriged(reply)
    codes = [warning["code"] for warning in reply.json()["warnings"]]
    assert codes == ["mixed-rows", "missing-values", "duplicates-merged"]


def test_layers_of_an_upload_serve_as_data_and_mask(client):
    def write(folder):
        write_layer(folder / "site.gpkg", [shapely.box(0, 0, 6, 6)], columns={}, layer="field")
        write_layer(folder / "site.gpkg", shapely.points(POINTS), columns={"zinc": VALUES}, layer="samples")

    site = upload(client, files_of(write)["site.gpkg"])
    body = {"data": {"dataset": site, "read": {"layer": "samples"}}, "model": MODEL}
    whole = client.post("/v1/predictions", json=body | AT)
    assert_kriged(whole)
    for mask in ({"dataset": site}, shapely.box(0, 0, 6, 6).__geo_interface__):
        masked = client.post("/v1/predictions", json=body | {"targets": AT["targets"] | {"mask": mask}})
        assert masked.json()["mean"] == [pytest.approx(whole.json()["mean"][0]), None]


def test_what_a_format_cannot_hold_is_told_and_cf_names_can_be_asked_for(client):
    grid = FIELD | {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 3}}, "quantiles": [0.05]}
    reply = client.post("/v1/predictions?f=geotiff", json=grid | {"crs": "+proj=healpix"})
    assert "crs-not-stored" in reply.headers["Sparsekrig-Warnings"]
    netcdf = client.post("/v1/predictions?f=netcdf_cf", json=grid).content
    assert "quantile_0p05" in client.post("/v1/datasets", content=netcdf).json()["columns"]
