"""Real data, which are kept outside the repository. docs/datasets.md says how to get them.

Without them, a test is skipped and a benchmark stops.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from bayesmatch.data.datasets import dataset
from bayesmatch.data.read.read_market import read_market

# Found at once, as some tests change the working directory.
_FOLDER = os.environ.get("BAYESMATCH_DATA") and Path(os.environ["BAYESMATCH_DATA"]).resolve()


def _go_without(reason):
    if "PYTEST_CURRENT_TEST" not in os.environ:
        sys.exit(reason)
    import pytest

    pytest.skip(reason)


def data_file(name):
    """The path of a file in the folder that BAYESMATCH_DATA names."""
    if not _FOLDER or not (_FOLDER / name).is_file():
        found = f"It is not in {_FOLDER}" if _FOLDER else "BAYESMATCH_DATA names no folder"
        _go_without(f"This needs {name}. {found}: see docs/datasets.md for how to get the data.")
    return _FOLDER / name


def table_1970(copy):
    """The households of 1970, from the paper's "replication" files or from the data "extra"."""
    if copy == "replication":
        return data_file("us_1970/households.csv")
    if not find_spec("mec"):
        _go_without('This needs the data extra: pip install ".[data]"')
    return dataset("us_1970")


def us_1970(copy):
    """The table of Galichon and Salanié (2022), with their sample size."""
    return read_market(table_1970(copy), sample_size=75_265)


def japan_education():
    """Couples only, in three cohorts."""
    couples = pd.read_csv(data_file("japan_education/couples.csv"))
    couples = couples.rename(columns={"weighted": "count", "unweighted": "sampled"})
    return read_market(couples, couples_only=True)


def japan_sibship():
    """First marriages in three decades, by five-year age and place among siblings."""
    people = data_file("japan_sibship/people.csv")
    ages = [f"{age}-{age + 4}" for age in range(15, 50, 5)]
    return read_market(
        data_file("japan_sibship/marriages.csv"),
        available=people,
        true_counts=True,
        order={"age": ages},
    )


def spain(by_region=False):
    """Couples and singles by age and education, in the survey's clusters.

    Either partner could have been the respondent, so a couple has half that person's weight.
    """
    people = pd.read_csv(data_file("spain_2006/respondents.csv"))
    known = (people["education"] != 99) & (people["partner_education"] != 99)
    in_couple = people["union"].isin(["married", "cohabiting"])
    people = people[
        known & (people["union"] != "unknown") & (people["sex"] != people["partner_sex"])
    ]
    households = people[["psu"]].assign(weight=people["weight"] / (1 + in_couple[people.index]))
    for side in ("man", "woman"):
        for name in ("age", "education"):
            own = people[name].where(people["sex"] == side, people[f"partner_{name}"])
            households[f"{side}_{name}"] = own
    if by_region:
        households["market"] = people["region"]
    ages = [15, 45, 120] if by_region else [15, 30, 40, 50, 60, 70, 120]
    bins = {"age": ages, "education": {"primary": 1, "secondary": 4, "university": 8}}
    return read_market(households, bins=bins, cluster="psu")


def us_jobs():
    """Workers by schooling and sex, matched with jobs by their fatal risk and sector."""
    jobs = pd.read_csv(data_file("us_jobs/jobs.csv"))
    matches = {
        "man_schooling": jobs["schooling"].clip(11, 18),
        "man_female": jobs["female"],
        "woman_risk": pd.qcut(jobs["risk"], 5, labels=False),
        "woman_public": jobs["public"],
    }
    return read_market(pd.DataFrame(matches), couples_only=True)


def four_markets(max_age=40, only=None):
    """1970 and 1980, reform and non-reform states, with their survey weights.

    `only` is a market's label, such as "1970_nonreform", or a list of them. As in the published
    table, someone whose spouse is older than `max_age` counts as single.
    """
    where = [f"age <= {max_age}"]
    if only is not None:
        where.append(f"market in {[only] if isinstance(only, str) else list(only)}")
    return read_market(
        data_file("us_four_markets/couples.csv"),
        available=data_file("us_four_markets/people.csv"),
        rename={
            "husband_age": "man_age",
            "wife_age": "woman_age",
            "weighted": "count",
            "available_sum_sq_weights": "sum_sq_weights",
        },
        where=where,
        spouse_outside="single",
    )
