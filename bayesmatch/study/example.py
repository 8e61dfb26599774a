"""A simulated table of households, and a study of it to start from."""

from importlib.resources import files
from itertools import product
from pathlib import Path

import pandas as pd

from bayesmatch.errors import StorageError
from bayesmatch.study.data import read_data

_SURPLUS = (
    "-2 + 1.5 * (man_education == woman_education) - 0.25 * abs(man_age - woman_age - 2)"
    " - 0.06 * (man_age - 20) - 0.1 * (woman_age - 20)"
)


def households() -> pd.DataFrame:
    """A sample of 50,000 households from an ETU model with τ = 1."""
    types = list(product(("college", "school"), range(20, 42, 3)))
    men = [(0.6 if edu == "college" else 1.4) * 1000 * 0.93 ** (age - 20) for edu, age in types]
    women = [(0.9 if edu == "college" else 1.1) * 1000 * 0.92 ** (age - 20) for edu, age in types]
    labels = {
        f"{side}_{attribute}": list(values)
        for side in ("man", "woman")
        for attribute, values in zip(("education", "age"), zip(*types, strict=True), strict=True)
    }
    recipe = {
        "model": {"surplus": "1", "frontier": "ETU"},
        "parameters": {"surplus": _SURPLUS, "tau": 1.0},
        "sample_size": 50_000,
    }
    table = {"available": {"men": men, "women": women}, "labels": labels, "simulate": recipe}
    return read_data(table, Path()).to_frame().drop(columns="market").astype({"count": int})


def write_example(folder: Path) -> Path:
    """Write households.csv and study.toml, unless either would replace other contents.

    Returns the path of the study file.
    """
    contents = {
        folder / "study.toml": files(__package__).joinpath("example.toml").read_bytes(),
        folder / "households.csv": households().to_csv(index=False, lineterminator="\n").encode(),
    }
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise StorageError(
                f"{path} exists and is not the example's, so nothing was written. Move it, or "
                "choose another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return folder / "study.toml"
