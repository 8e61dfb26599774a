"""What a release saved, and what was written for it, must keep working.

In `fixtures`, each format's folder holds fits, a study file, and the figures that the release gave
for them. Each release's holds its signatures and its manual's examples. They are never regenerated.
"""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from public_interface import interface
from saved_figures import figures
from simulated import etu_fit

import bayesmatch as bm
from bayesmatch.cli import _parser, main
from bayesmatch.models.fit import in_chunks

TESTS = Path(__file__).parent
RELEASES = sorted(TESTS.glob("fixtures/release_*"))
CORRECTED = {"Model": {"margins": "'sampled'"}}
"""Defaults of 0.1 that gave wrong results: intervals at the observed margins were too narrow."""
CHOSEN = {"tune": "None", "nodes": "None"}
"""Defaults that now follow the model, and leave the posterior of a released call as it was."""


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_every_released_call_is_still_accepted(release):
    """A parameter keeps its name, its position and any default. No other is newly required."""
    current, released = interface(), json.loads((release / "signatures.json").read_text())
    for name, (parameters, defaults) in released.items():
        found, found_defaults = current[name]
        positional = [old[:2] for old in parameters if "POSITIONAL" in old[1]]
        assert [new[:2] for new in found[: len(positional)]] == positional, name
        assert [old for old in parameters if old[:2] not in [new[:2] for new in found]] == [], name
        assert all(new[2] for new in found if new not in parameters), name
        if release.name == "release_0_1":
            defaults = {key: CHOSEN.get(key, value) for key, value in defaults.items()}
            defaults |= CORRECTED.get(name, {})
        assert defaults.items() <= found_defaults.items(), name


def test_every_released_command_is_still_accepted():
    runs = [f"run s.toml --out d {flag}" for flag in ("--jobs 2", "--scheduler a", "--verbose")]
    for command in (*runs, "example d"):
        assert callable(_parser().parse_args(command.split()).command)


def assert_same(found, wanted):
    for name in wanted:
        assert_allclose(found[name], wanted[name], rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("path", sorted(TESTS.glob("fixtures/*/*.nc")), ids=lambda path: path.stem)
def test_a_released_fit_gives_the_same_figures(path):
    assert_same(figures(path), json.loads(path.with_suffix(".json").read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(TESTS.glob("fixtures/*/study.toml")))
def test_a_released_study_runs(path, tmp_path):
    assert main(["run", str(path), "--out", str(tmp_path)]) == 0
    assert "shortage" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_fit_crosses_to_the_other_stack_and_back(tmp_path):
    other = os.environ.get("BAYESMATCH_OTHER_PYTHON")
    if other is None:
        pytest.skip("BAYESMATCH_OTHER_PYTHON does not name a Python with the other PyMC")
    here, there = tmp_path / "here.nc", tmp_path / "there.nc"
    etu_fit().save(here)
    run = subprocess.run([other, TESTS / "saved_figures.py", here, there], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert_same(json.loads(run.stdout), figures(here))
    assert_same(figures(there), figures(here))


@pytest.mark.parametrize(
    ("name", "misreading"),
    [("conditions", r"read \(man_age > 1\) \+ \(woman_age > 1\) as 'or'"), ("equality", "took ==")],
)
def test_a_fit_of_a_misread_expression_says_so(name, misreading):
    with pytest.warns(bm.BayesmatchWarning) as caught:
        fit = bm.load(TESTS / f"fixtures/format_1/misread/{name}.nc")
    assert re.search(
        f"{misreading}.*fit that model again", " ".join(str(w.message) for w in caught)
    )
    _, draws = next(in_chunks(fit.model, fit.posterior))
    stored = fit.idata["log_likelihood"]["households"].to_numpy()[0]
    assert_allclose(fit.model.pointwise(draws), stored, rtol=1e-9)
