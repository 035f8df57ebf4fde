"""Short text gives the model that Python's own operators give, and every model reads back from its text."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsekrig as sk
from sparsekrig.models import MODEL_TYPES, Family

MEUSE = sk.Nugget(sill=0.05) + sk.Spherical(sill=0.59, range=897)
SHORT, LONG = sk.Spherical(range=3), sk.Exponential(range=40)
PLAIN = [
    kind
    for kind in MODEL_TYPES.values()
    if issubclass(kind, Family)
    and "sill" in kind.model_fields
    and not any(field.is_required() for field in kind.model_fields.values())
]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.05 nugget + 0.59 spherical(897)", MEUSE),
        (" 5e-2*Nugget(0)+.59 SPHERICAL ( range = 8.97e+2 )\n", MEUSE),
        ("nugget(sill=0.05) + spherical(897, sill=0.59)", MEUSE),
        ("2 powered-exponential(3, alpha=1.2)", sk.PoweredExponential(sill=2, range=3, alpha=1.2)),
        ("wendland(15, k=2, nu=4)", sk.Wendland(range=15, k=2, nu=4)),
        ("nugget + 2 exponential(40) * spherical(3)", sk.Nugget() + 2 * LONG * SHORT),
        ("0.5 (exponential(40) + spherical(3)) * spherical(3)", 0.5 * (LONG + SHORT) * SHORT),
        ("spherical(3, 1.5, azimuth=35)", SHORT.replace(anisotropy={"azimuth": 35, "ratios": [0.5]})),
        ("spherical(3, azimuth=35, ratio=0.5)", SHORT.replace(anisotropy={"azimuth": 35, "ratios": [0.5]})),
        (
            "exponential(40, 20, 4, azimuth=60, dip=-30)",
            LONG.replace(anisotropy={"azimuth": 60, "dip": -30, "ratios": [0.5, 0.1]}),
        ),
        ("spherical(3, matrix=[[1, 0], [0, 4]])", SHORT.replace(anisotropy={"matrix": [[1, 0], [0, 4]]})),
        (
            "spherical(3, axes=[0, 1]) * exponential(40, axes=2)",
            SHORT.replace(axes=[0, 1]) * LONG.replace(axes=[2]),
        ),
        ("2 turning_bands(model=spherical, dim=3)", sk.TurningBands(sill=2, model=sk.Spherical(), dim=3)),
        (
            "tabulated(lags=[0, 1, 2], correlations=[1, .5, 0])",
            sk.Tabulated(lags=[0, 1, 2], correlations=[1, 0.5, 0]),
        ),
        ("spherical(3); metric=local_plane(5.1, -52)", SHORT.replace(metric="local_plane(5.1, -52)")),
        ("circular", sk.Circular()),
    ],
)
def test_text_is_read_and_written(text, expected):
    assert sk.parse_model(text) == expected
    assert not expected.to_text().startswith("{")
    assert sk.parse_model(expected.to_text()) == expected


def test_text_is_plain_and_can_be_rounded():
    assert MEUSE.to_text() == "0.05 nugget + 0.59 spherical(897)"
    fitted = sk.Nugget(sill=10856.70123) + sk.Matern(sill=1 / 3, range=4905.727, nu=1.23456) * SHORT
    assert fitted.to_text(digits=3) == "10900 nugget + 0.333 matern(4910, nu=1.23) * spherical(3)"


sizes = st.floats(1e-20, 1e20)
families = st.builds(
    lambda kind, **fields: kind(**fields),
    st.sampled_from([kind for kind in PLAIN if kind is not sk.Constant]),
    sill=sizes | st.just(1.0),
    range=sizes,
    anisotropy=st.none() | st.builds(sk.Anisotropy, azimuth=st.floats(-360, 360), ratios=st.just((1 / 3,))),
)


def combined(parts):
    several, sill = st.lists(parts, min_size=2, max_size=3), st.sampled_from([1.0, 0.1])
    return st.builds(sk.Sum, terms=several, sill=sill) | st.builds(sk.Product, factors=several, sill=sill)


@settings(max_examples=40)
@given(st.recursive(families, combined, max_leaves=6))
def test_any_sum_or_product_reads_back_to_the_last_bit(model):
    assert not (text := model.to_text()).startswith("{")
    assert sk.parse_model(text) == model


def test_what_has_no_short_form_reads_back_from_json_whose_parts_may_be_text():
    terms = [{"model": "spherical(3)", "sills": [[1, 0.8], [0.8, 2]]}]
    model = sk.Coregionalisation(variables=["cd", "ni"], terms=terms)
    assert model.parts == (SHORT,)
    for each in (model, sk.Sum(terms=[SHORT])):
        assert sk.parse_model(each.to_text()) == each
    with pytest.raises(sk.UnsupportedError, match="custom_function"):
        (SHORT + sk.CustomFunction(lambda t: 1 / (1 + t * t))).to_text()


@pytest.mark.parametrize(
    ("text", "position", "cause", "remedy"),
    [
        ("", 1, "the text ends", "0.05 nugget +"),
        ("0.05 nugget + 0.59 sph(897)", 20, "no model type 'sph'", "Did you mean 'spherical'"),
        ("0.05 nugget 0.59 spherical(897)", 13, "found '0.59'", "0.05 nugget +"),
        ("0,05 nugget", 2, "found ','", "0.05 nugget"),
        ("spherical(897", 14, "the text ends", "spherical(897)"),
        ("spherical(3) - nugget", 14, "found '-'", "+"),
        ("0.05 nugget + 0.59 spherical", 20, "has no range", "spherical(100)"),
        ("nugget(0.05) + spherical(3)", 1, "A nugget has no range", '"0.05 nugget"'),
        ("matern(300, 1.5)", 1, "need the `azimuth`", "nu=2"),
        ("matern(300, mu=1.5)", 13, "no parameter 'mu'", "nu"),
        ("matern(nu=1.5, 300)", 16, "the name of a parameter", "matern(300, nu=1.5)"),
        ("matern(300, range=2)", 13, "given twice", "once"),
        ("nugget + -1 spherical(3)", 10, "sill: Input should be greater", "Correct"),
        ("spherical(1e999)", 1, "range: Input should be a finite", "Correct"),
        ("wendland(3, k=1.5)", 1, "k: ", "Correct"),
        ("coregionalisation", 1, "is no family", "JSON"),
        ("__import__('os')", 1, "found '_'", "Write it like"),
        ("(" * 500 + "nugget" + ")" * 500, 17, "nested more than 16", "Nest less"),
        ("spherical(3, matrix=" + "[" * 500, 37, "nested more than 16", "Nest less"),
        ("+".join(["nugget"] * 300), 1, "at most 256", "Correct"),
        ("*".join(["(wave+wave)"] * 40), 1, "more than 256 structures", "fewer"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_is_named_with_its_place_and_a_remedy(text, position, cause, remedy):
    with pytest.raises(sk.InputError) as caught:
        sk.parse_model(text)
    assert caught.value.detail.startswith(f"At character {position} of the model")
    assert cause in caught.value.detail
    assert remedy in caught.value.remedy


def test_long_text_is_refused():
    with pytest.raises(sk.InputError, match="the limit is 10,000"):
        sk.parse_model("nugget" + " " * 10_000)


WORDS = [
    *"()[]+*,=;-",
    "0",
    "2.5",
    "nugget",
    "matern",
    "turning_bands",
    "model=",
    "nu=",
    "azimuth=",
    "ratio=",
]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join))
def test_any_text_is_a_model_or_an_input_error(text):
    try:
        model = sk.parse_model(text)
    except sk.InputError:
        return
    assert sk.parse_model(model.to_text()) == model
