"""A small simulated table with awkward labels, and ways to run the command on it."""

import io
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import pytest

from bayesmatch.cli import main

HOUSEHOLDS = """\
man_group,man_age,woman_group,woman_age,count
=1+1,-1,=1+1,20,95
=1+1,-1,<script>alert(1)</script>,30,31
=1+1,30,=1+1,20,77
=1+1,30,<script>alert(1)</script>,30,36
<script>alert(1)</script>,30,=1+1,20,28
<script>alert(1)</script>,30,<script>alert(1)</script>,30,103
=1+1,-1,,,210
=1+1,30,,,190
<script>alert(1)</script>,30,,,240
,,=1+1,20,305
,,<script>alert(1)</script>,30,280
"""


@pytest.fixture(scope="session")
def write_study():
    """Writes a study and the table, with a piece of the table replaced if asked."""

    def write(folder, text, old="", new=""):
        assert old in HOUSEHOLDS
        (folder / "households.csv").write_text(HOUSEHOLDS.replace(old, new), encoding="utf-8")
        (folder / "study.toml").write_text(text, encoding="utf-8")
        return folder / "study.toml"

    return write


@pytest.fixture(scope="session")
def command():
    """Runs the command in this process, where an uncaught error fails the test."""

    def run(*arguments):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            status = main([str(argument) for argument in arguments])
        return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())

    return run
