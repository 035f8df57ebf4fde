"""`sparsekrig check`."""

import json

import matplotlib.image
import pytest

from sparsekrig_service import cli


@pytest.fixture
def check(capfd):
    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            cli.main(["check", *map(str, arguments)])
        return exit.value.code, *capfd.readouterr()

    return run


def test_an_invalid_model_is_an_answer_with_evidence_and_a_picture(check, tmp_path):
    code, out, err = check('{"type": "circular"}', "--dim", 3, "--plot", tmp_path / "circular.png")
    assert (code, json.loads(out)["verdict"]) == (0, "invalid")
    assert all(words in err for words in ("invalid in 3-D", "d <= 2", "counter-example", "by spherical"))
    picture = matplotlib.image.imread(tmp_path / "circular.png")
    spectrum = picture[100:, picture.shape[1] * 2 // 5 : picture.shape[1] * 3 // 5]
    assert (spectrum[..., 0] > spectrum[..., 2] + 0.1).mean() > 0.02  # the negative lobes are red


def test_strict_turns_the_verdict_into_the_exit_status(check, tmp_path):
    (path := tmp_path / "model.json").write_text('{"type": "triangular"}')
    assert [check(path, "--dim", dim, "--strict")[0] for dim in (1, 2)] == [0, 1]


@pytest.mark.parametrize(
    "arguments", [('{"type": "nope"}', 2), ('{"type": "wave"}', 0), ("absent.json", 2), ("auto", 2)]
)
def test_bad_input_exits_with_cause_and_remedy(check, arguments):
    code, out, err = check(arguments[0], "--dim", arguments[1])
    assert (code, out) == (2, "")
    assert "remedy:" in err
