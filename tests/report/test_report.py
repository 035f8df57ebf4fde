"""The HTML report, as a parser reads it."""

import base64
import hashlib
import io
import re
import shlex

import numpy as np
import pytest

import sparsekrig as sk
from report_pages import Page
from sparsekrig_service.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sparsekrig.SparsekrigWarning")

POINTS = np.random.default_rng(5).uniform(0, 100, (40, 2)).round(1)
VALUES = (np.sin(POINTS[:, 0] / 20) + np.random.default_rng(6).normal(0, 0.2, 40)).round(3)
MODEL = "0.05 nugget + 0.5 spherical(60)"
NAME = "<img src=x onerror=alert(1)> $x_{$ {{7*7}}"


def report_of(result):
    sk.write(result, stream := io.BytesIO(), "html")
    return Page(stream.getvalue())


def run(words):
    with pytest.raises(SystemExit, match="0"):
        main(words)


@pytest.mark.slow
def test_a_report_has_every_part_and_keeps_the_users_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{x},{y},{value}\n" for (x, y), value in zip(POINTS, VALUES, strict=True))
    (tmp_path / (data := "it's <b>.csv")).write_text(f"x,y,{NAME}\n{rows}1,1,\n")
    (tmp_path / "at.csv").write_text("x,y,<i>site\n5,5,</td><script>alert(1)</script>\n50,60,&amp;\n")
    words = ["predict", data, "--at", "at.csv", "--model", "spherical", "--transform", "none", "-o", "r.html"]
    run(words)
    page = Page((tmp_path / "r.html").read_bytes())

    assert page.texts["h2"] == ["In short", "Warnings", "Maps", "Data", "Model", "Validation", "Repeating it"]
    assert page.texts["h1"] == [f"{NAME}: kriging"]
    assert {"</td><script>alert(1)</script>", "&amp;"} <= set(page.texts["td"])
    assert not {"script", "i", "link", "iframe"} & {tag for tag, _ in page.tags}
    addresses = [value for _, named in page.tags for key, value in named.items() if key in ("src", "href")]
    assert {address[:9] for address in addresses} == {"#warnings", "#chapter-", "data:imag"}
    digest = base64.b64encode(hashlib.sha256(page.texts["style"][0].encode()).digest()).decode()
    assert page.policy.startswith(f"default-src 'none'; img-src data:; style-src 'sha256-{digest}'")
    assert shlex.split(page.command) == ["sparsekrig", *words]
    assert "row 41 (no value)" in page.text
    assert "It was fitted to 40 rows by REML" in page.text
    scores = sk.condition(page.texts["pre"][0], POINTS, VALUES).cross_validate().scores
    assert f"(RMSE) of {scores.rmse:.4g}," in page.text


@pytest.mark.slow
def test_the_command_repeats_a_simulation_whose_seed_was_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("my data.csv", np.c_[POINTS, VALUES], delimiter=",", header="x,y,v", comments="")
    run(["simulate", "my data.csv", "--cell", "20", "--model", MODEL, "--thresholds", "0", "-o", "r.html"])
    first = Page((tmp_path / "r.html").read_bytes())
    (tmp_path / "r.html").unlink()
    run(shlex.split(first.command)[1:])
    again = Page((tmp_path / "r.html").read_bytes())
    assert "Totals" in first.texts["h2"]
    assert (again.pictures, again.texts["td"], again.command) == (
        first.pictures,
        first.texts["td"],
        first.command,
    )


def test_a_python_result_knows_the_calls_that_repeat_it():
    field = sk.condition(sk.Nugget(sill=0.1) + sk.Spherical(range=60), POINTS, VALUES, trend="linear")
    table = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": VALUES}
    for result in (
        field.simulate(sk.Grid(cell=25), count=2, summary=True),
        sk.krige(table, cell=(20, 25), model=MODEL, within="hull"),
    ):
        exec(result.command, names := {"points": POINTS, "values": VALUES, "data": table})
        np.testing.assert_array_equal(names["result"].mean, result.mean)


@pytest.mark.slow
def test_a_model_that_validates_badly_is_warned_of():
    result = sk.condition("1e-4 spherical(60)", POINTS, VALUES).predict([[1, 2]])
    with pytest.warns(sk.SparsekrigWarning, match="too narrow"):
        assert "Variance misjudged" in report_of(result).text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "chapters", "words"),
    [
        (lambda: sk.describe(POINTS, VALUES), ["Data"], "40 samples"),
        (lambda: sk.simulate(MODEL, sk.Grid(cell=1, bbox=[0, 9])), ["Maps", "Data", "Model"], "model alone"),
        (
            lambda: sk.condition(MODEL, POINTS, VALUES).cross_validate({"type": "k_fold", "folds": 4}),
            ["Validation", "Data", "Model"],
            "in 4 folds",
        ),
        (
            lambda: sk.condition(MODEL, [[1, 2]], [3]).predict([[2, 2]]),
            ["Maps", "Data", "Model", "Validation"],
            "too few data to cross-validate",
        ),
        (
            lambda: sk.condition(MODEL, POINTS, VALUES).design(sk.Grid(cell=10), count=3),
            ["Design", "Data", "Model", "Validation"],
            "these 3 places",
        ),
        (
            lambda: sk.condition(MODEL, POINTS, VALUES).simulate(
                sk.Grid(cell=10), count=5, totals={"cutoffs": [0, 0.5]}
            ),
            ["Maps", "Totals", "Data", "Model", "Validation"],
            "mean grade",
        ),
    ],
    ids=["summary", "no data", "cross-validation", "one row", "design", "totals"],
)
def test_each_kind_of_result_has_its_chapters(make, chapters, words):
    page = report_of(make())
    assert page.texts["h2"][2:-1] == chapters
    assert words in page.text


@pytest.mark.slow
def test_groups_are_validated_each_and_a_failed_one_is_named():
    table = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": np.append(VALUES[:-1], np.nan)}
    table["site"] = [NAME] * 20 + ["b"] * 19 + ["empty"]
    page = report_of(sk.krige(table, value="v", by="site", cell=20, model=MODEL))
    scores = sk.condition(MODEL, POINTS[:20], VALUES[:20]).cross_validate().scores
    assert [NAME, f"{scores.rmse:.4g}"] == page.texts["td"][-8:-6]
    assert "Group 'empty' has no result" in page.text


@pytest.mark.slow
def test_the_validation_of_a_group_names_rows_as_the_table_counts_them():
    table = {"x": POINTS[:, 0], "y": POINTS[:, 1], "v": VALUES + 9 * (np.arange(40) == 33)}
    table["site"] = ["a", "b"] * 20
    page = report_of(sk.krige(table, value="v", by="site", cell=50, model=MODEL))
    assert re.search(r"Group 'b': The other data make rows? 34\b", page.text)


@pytest.mark.slow
def test_the_plain_mean_is_no_yardstick_where_values_are_limits():
    for below in (VALUES < -0.5, None):
        checked = sk.condition(MODEL, POINTS, VALUES.clip(-0.5), below=below).cross_validate()
        assert ("for the plain mean" in report_of(checked).text) == (below is None)


@pytest.mark.slow
def test_classes_are_validated_as_classes():
    classes = np.where(VALUES > 0, NAME, "sand")
    field = sk.condition("0.05 nugget + 0.2 spherical(60)", POINTS, classes)
    page = report_of(field.predict(sk.Grid(cell=20)))
    assert f"{100 * field.cross_validate().scores.accuracy:.1f} % were classed rightly" in page.text
    assert NAME in page.texts["th"]


@pytest.mark.slow
def test_the_validation_heeds_barriers():
    wall = {"type": "LineString", "coordinates": [[50, -5], [50, 70]]}
    field = sk.condition("0.05 nugget + 0.5 exponential(30)", POINTS, VALUES, barriers=wall)
    assert f"(RMSE) of {field.cross_validate().scores.rmse:.4g}," in report_of(field.predict([[5, 5]])).text
