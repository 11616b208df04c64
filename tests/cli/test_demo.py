import re

import matplotlib.image
import numpy as np
import pytest

from jaxrq._cli import demo
from jaxrq._cli import main as cli


def test_the_cut_follows_the_saucer_and_its_derivative_matches(tmp_path, capsys, monkeypatch):
    seen, picture = {}, demo._picture
    monkeypatch.setattr(demo, "_picture", lambda *x: seen.update(scores=x[2]) or picture(*x))
    demo.run(tmp_path / "cut.png", height=64)

    implicit, difference = map(float, re.findall(r"-?\d\.\d+e[-+]\d+", capsys.readouterr().out))
    assert implicit == pytest.approx(difference, rel=1e-3)
    assert matplotlib.image.imread(tmp_path / "cut.png").std() > 0.1

    # The saucer is an ellipse, above which the cup rises.
    rows, columns = np.indices((64, 96)) / 64
    saucer = np.hypot((rows - 0.575) / 0.395, (columns - 0.695) / 0.505) < 1
    cup = np.hypot((rows - 0.28) / 0.24, (columns - 0.725) / 0.3) < 1
    assert np.mean((seen["scores"] > 0.5) == (saucer | cup)) > 0.93


def test_an_output_that_cannot_be_written_is_refused_at_once(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["demo", "-o", str(tmp_path / "missing" / "cut.png")])
    assert "a folder that exists" in capsys.readouterr().err
