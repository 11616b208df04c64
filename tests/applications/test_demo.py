import re

import matplotlib.image
import numpy as np
import pytest
import skimage

from jaxrq._applications import cli, demo


def test_the_cut_follows_the_coat_and_its_derivative_matches(tmp_path, capsys, monkeypatch):
    seen, picture = {}, demo._picture
    monkeypatch.setattr(demo, "_picture", lambda *x: seen.update(scores=x[2]) or picture(*x))
    demo.run(tmp_path / "cut.png", side=96)

    implicit, difference = map(float, re.findall(r"-?\d\.\d+e[-+]\d+", capsys.readouterr().out))
    assert implicit == pytest.approx(difference, rel=1e-4)
    assert matplotlib.image.imread(tmp_path / "cut.png").std() > 0.1

    # Left of the tripod and away from the head, the man is all that is dark.
    dark = skimage.transform.resize(skimage.data.camera(), (96, 96))[36:, :32] < 0.3
    assert np.mean((seen["scores"][36:, :32] > 0.5) == dark) > 0.9
    assert not (seen["scores"][:, 70:] > 0.5).any()


def test_an_output_that_cannot_be_written_is_refused_at_once(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["demo", "-o", str(tmp_path / "missing" / "cut.png")])
    assert "a folder that exists" in capsys.readouterr().err
