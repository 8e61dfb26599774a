"""The examples in the manual run, in order."""

import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs" / "data.md"


def test_examples(capsys):
    text = MANUAL.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert capsys.readouterr().out == "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))
