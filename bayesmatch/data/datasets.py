"""Published data sets: one in this package, and others in the optional `mec` package."""

from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmatch.errors import DataError, SpecificationError, suggest

_YOUNGEST = 16
_DUTCH = (
    *("education", "height", "bmi", "health", "conscientiousness", "extraversion"),
    *("agreeableness", "emotional_stability", "autonomy", "risk_aversion"),
)
_OLDEST = {"us_1970": 40, "us_1970_all_ages": 75}


def dataset(name: str) -> pd.DataFrame:
    """A published table, ready for `read_market` or `AffinityModel`.

    Parameters
    ----------
    name : {"us_four_markets", "us_1970", "us_1970_all_ages", "dutch_couples"}
        ``"us_four_markets"`` has two years of new marriages at ages 16 to 75, after the censuses of
        1970 and 1980, in the US states with and without abortion reform (Choo and Siow, 2006).
        Bernard Salanié and Alfred Galichon tabulated it, from IPUMS and Vital Statistics.

        The others need the ``data`` extra. They are its first market at ages 16 to 40 or 16 to 75,
        and the 1,158 Dutch couples of Dupuy and Galichon (2014).

    Returns
    -------
    DataFrame
        Columns ``man_age``, ``woman_age`` and ``count``. The Dutch couples have a row each, and
        ten attributes a side, from ``man_education`` to ``woman_risk_aversion``. The four markets
        also have ``market``, ``market_year``, ``market_reform`` and their survey design.

    Notes
    -----
    Singles are the people available to marry, less those who married. To read fewer ages of the
    four markets, give ``where="age <= 40", spouse_outside="single"``.

    The US counts are weighted totals, from marriage registers and from the census. Read either
    1970 table with ``weighted_by={"couples": 12.6, "singles": 50.2}``. These are Σw² / Σw of the
    couples and of the available people, in the same table as the public repository
    TraME-Project/TraME-Datasets holds it, with its squared weights. Galichon and Salanié (2022)
    take one rate for everyone instead, which at ages 16 to 40 is ``sample_size=75_265``.
    """
    known = ["us_four_markets", *_OLDEST, "dutch_couples"]
    if not isinstance(name, str) or name not in known:
        raise SpecificationError(f"There is no data set {name!r}. {suggest(name, known)}")
    if name == "us_four_markets":
        return _four_markets()
    if name == "dutch_couples":
        sides = [
            pd.read_csv(_locate(f"marriage_personality-traits/{file}.csv")).set_axis(
                [f"{side}_{attribute}" for attribute in _DUTCH], axis=1
            )
            for side, file in (("man", "Xvals"), ("woman", "Yvals"))
        ]
        return pd.concat(sides, axis=1)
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


def _four_markets() -> pd.DataFrame:
    with files(__package__).joinpath("us_four_markets.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#")
    table.insert(1, "market_year", table["market"].str[:4].astype(int))
    table.insert(2, "market_reform", table["market"].str.endswith("_reform").astype(int))
    is_single = table["man_age"].isna() | table["woman_age"].isna()
    return table.assign(subtracted=is_single.astype(int))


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
