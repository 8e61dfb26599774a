"""Simulated census tables. Only public names are used, so that any release can read them."""

import numpy as np
import pandas as pd

import bayesmatch as bm

SURPLUS = (
    "I(abs(man_age - woman_age)) + bs(man_age, df=4) + bs(woman_age, df=4)"
    " + C(man_education) * C(woman_education) + C(man_race) * C(woman_race)"
)
SHAPES = {"Types": {"markets": 1, "ages": 20}, "States": {"markets": 50, "ages": 5}}


def census(markets, ages, households=1_000_000, frontier=None, singles=True):
    """A market of ages by four educations by three races a side. About half are married."""
    rng = np.random.default_rng(0)
    levels = {"age": np.linspace(20, 58, ages), "education": range(4), "race": range(3)}
    types = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    age, education, race = (types[name].to_numpy() for name in levels)
    prime = -(((age - 42) / 20) ** 2)
    surplus = (
        -2 * np.log(ages)
        - 0.25 * abs(age[:, None] - age)
        + (prime[:, None] + prime)
        - 1.2 * abs(education[:, None] - education)
        - 5.0 * (race[:, None] != race)
        + rng.normal(3.0, 0.3, (markets, 1, 1))
    )
    shares = np.array([0.15, 0.35, 0.3, 0.2])[education] * np.array([0.65, 0.2, 0.15])[race]
    people = shares * rng.lognormal(0, 0.2, (2, markets, len(types)))
    truth = bm.solve(surplus, *people, frontier=frontier or bm.TU())

    men, women = types.add_prefix("man_"), types.add_prefix("woman_")
    parts = [(men.merge(women, how="cross"), truth.couples)]
    if singles:
        parts += [(men, truth.single_men), (women, truth.single_women)]
    table = pd.concat(
        [
            rows.assign(market=m, count=counts[m].ravel())
            for rows, counts in parts
            for m in range(markets)
        ],
        ignore_index=True,
    )
    table["count"] = rng.multinomial(households, table["count"] / table["count"].sum())
    return bm.read_market(table, true_counts=True, couples_only=not singles)


def census_model(market, **options):
    """The model of 33 terms, with a pooled intercept if there are several markets."""
    return bm.Model(market, SURPLUS + (" + pooled(1)" if market.shape[0] > 1 else ""), **options)
