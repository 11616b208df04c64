"""The Python examples of the README and the manual run, and their assertions hold."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page)],
    ids=lambda page: page.name,
)
def test_examples(page):
    code = "\n".join(examples(page))
    assert "assert" in code
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec(compile(code, page.name, "exec"), {"__name__": page.stem})
