"""The README's Python example runs, and prints what its last comment says."""

import re

import pytest
from servers import ROOT, Server


def test_the_example_runs(server: Server, capsys: pytest.CaptureFixture[str]) -> None:
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert len(example.splitlines()) <= 10
    assert "http://localhost:6333" in example
    exec(example.replace("http://localhost:6333", server.url), {})
    assert capsys.readouterr().out == example.rsplit("# ", 1)[1]
