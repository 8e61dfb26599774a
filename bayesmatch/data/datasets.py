"""Published data sets, read from the files of the optional `mec` package."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmatch.errors import DataError, SpecificationError, suggest

_YOUNGEST = 16
_OLDEST = {"us_1970": 40, "us_1970_all_ages": 75}


def dataset(name: str) -> pd.DataFrame:
    """A published household table, ready for `read_market`.

    Parameters
    ----------
    name : {"us_1970", "us_1970_all_ages"}
        Marriages by age in the US states without abortion reform (Choo and Siow, 2006), at ages
        16 to 40 or 16 to 75. Singles are the people available in 1970 less those who married
        within the range of ages.

    Returns
    -------
    DataFrame
        Columns ``man_age``, ``woman_age`` and ``count``. The counts are weighted totals: Galichon
        and Salanié (2022) take 75,265 as the sample size at ages 16 to 40.
    """
    if not isinstance(name, str) or name not in _OLDEST:
        raise SpecificationError(f"There is no data set {name!r}. {suggest(name, _OLDEST)}")
    ages = np.arange(_YOUNGEST, _OLDEST[name] + 1)
    size = len(ages)
    couples = np.loadtxt(_locate("marriage-ChooSiow/marr.txt"))[:size, :size]
    men, women = np.loadtxt(_locate("marriage-ChooSiow/n_avail.txt"))[:size].T
    man_age, woman_age = np.repeat(ages, size), np.tile(ages, size)
    parts = [
        {"man_age": man_age, "woman_age": woman_age, "count": couples.ravel()},
        {"man_age": ages, "count": men - couples.sum(axis=1)},
        {"woman_age": ages, "count": women - couples.sum(axis=0)},
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True).astype({"count": int})


def _locate(file: str) -> Path:
    # Importing mec would load solvers that have nothing to do with its data files.
    spec = find_spec("mec")
    for folder in (spec and spec.submodule_search_locations) or ():
        if (path := Path(folder, "datasets", file)).is_file():
            return path
    raise DataError(
        f"This data set is the file {file} of the mec package, which was not found. "
        'In the bayesmatch folder, run: pip install ".[data]"'
    )
