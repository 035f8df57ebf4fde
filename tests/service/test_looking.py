"""Summaries, variogram views, contours and reports over HTTP."""

import json
import shlex

import numpy as np
import pytest

import sparsekrig as sk
from report_pages import Page
from service_kit import FIELD, POINTS, VALUES, ended, problem, submit

GRID = {"targets": {"grid": {"bbox": [0, 0, 9, 6], "cell": 1}}}
BROWSER = {"Accept": "text/html,application/xml;q=0.9,*/*;q=0.8"}


def test_a_summary_and_the_views_of_a_variogram_are_those_of_python(client):
    for path, options, function in (
        ("/v1/summaries", {"cell": 4}, sk.describe),
        ("/v1/variograms", {"cloud": True, "map": True}, sk.variogram),
    ):
        reply = client.post(path, json={"data": FIELD["data"]} | options).json()
        expected = json.loads(function(POINTS, VALUES, **options).model_dump_json())
        assert reply | {"report": 0} == expected | {"report": 0}


def test_a_job_keeps_its_style_for_the_contours(client):
    body = FIELD | GRID | {"style": {"levels": [3, 5]}}
    direct = client.post("/v1/predictions?f=contours", json=body).json()["features"]
    later = client.get(ended(client, submit(client, body))["results"], params={"f": "contours"})
    assert [feature["properties"]["level"] for feature in direct] == [3, 5]
    assert later.json()["features"] == direct


def test_a_wrong_outline_is_refused_before_there_is_a_job(client):
    body = FIELD | GRID | {"style": {"outline": {"type": "Point", "coordinates": [1, 2]}}}
    reply = client.post("/v1/predictions", json=body, headers={"Prefer": "respond-async"})
    assert "no polygons" in problem(reply, 422, sk.InputError.code)["detail"]


@pytest.mark.slow
def test_a_jobs_report_is_whole_is_confined_and_repeats(client):
    field = client.post("/v1/fields", json=FIELD).json()["id"]
    job = ended(client, submit(client, GRID, f"/v1/fields/{field}/simulations"))
    reply = client.get(job["results"], params={"f": "html"})
    page = Page(reply.content)
    assert reply.headers["content-type"] == "text/html; charset=utf-8"
    assert reply.headers["content-security-policy"] == f"{page.policy}; frame-ancestors 'none'; sandbox"
    scores = sk.condition(FIELD["model"], POINTS, VALUES).cross_validate().scores
    assert f"(RMSE) of {scores.rmse:.4g}," in page.text
    assert client.get(job["results"], headers=BROWSER).headers["content-type"] == "application/json"

    words = shlex.split(page.command)
    again = client.post(words[1].removeprefix("$SPARSEKRIG_URL"), json=json.loads(words[-1]))
    assert again.headers["content-security-policy"] == reply.headers["content-security-policy"]
    assert Page(again.content).pictures == page.pictures


@pytest.mark.slow
def test_a_summarys_job_can_be_drawn_later(client):
    data = {"coordinates": POINTS, "values": [*VALUES[:-1], None]}
    job = ended(client, submit(client, {"data": data}, "/v1/summaries"))
    assert client.get(job["results"], params={"f": "png"}).content.startswith(b"\x89PNG")
    weights = [line.split(",")[3] for line in client.get(job["results"], params={"f": "csv"}).text.split()]
    assert np.isclose(sum(map(float, weights[1:-1])), 1)
