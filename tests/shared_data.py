"""Real markets kept outside the repository, in ../shared. Tests that need them skip without it."""

from pathlib import Path

import pytest

from bayesmatch.data.read import read_market

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_file(name):
    """The path of a data file, or a skip if it is absent."""
    if not (FOLDER / name).is_file():
        pytest.skip(f"../shared/data/{name} is absent: real data are not part of the repository")
    return FOLDER / name


def us_1970():
    """The table of Galichon and Salanié (2022), with their sample size."""
    return read_market(shared_file("us_1970/households.csv"), sample_size=75_265)
