"""The manual's Python examples run, and print what their last comments say."""

import re

import pytest
from servers import ROOT, Server


@pytest.mark.parametrize(("page", "most_lines"), [("README.md", 10), ("docs/hybrid.md", 30)])
def test_the_example_runs(
    server: Server, capsys: pytest.CaptureFixture[str], page: str, most_lines: int
) -> None:
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert len(example.splitlines()) <= most_lines
    assert "http://localhost:6333" in example
    exec(example.replace("http://localhost:6333", server.url), {})
    assert capsys.readouterr().out == example.rsplit("# ", 1)[1]
