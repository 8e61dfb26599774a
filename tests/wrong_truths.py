"""Simulated markets whose surplus has something that an ordinary formula lacks."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesmatch as bm

FORMULA = "man_age + woman_age + I(abs(man_age - woman_age - 2))"
SHORTAGE = "1 - 0.1 * (man_age <= 25)"


class World(NamedTuple):
    """A sample, the formula that a user would try, and the truth over (market, type)."""

    market: bm.Market
    formula: str
    utilities: list[np.ndarray]
    rate_changes: list[np.ndarray]


def households(types, solved):
    """The expected household table of one solved market, whose sides have the same types."""
    men, women = types.add_prefix("man_"), types.add_prefix("woman_")
    parts = [
        men.merge(women, how="cross").assign(count=solved.couples.ravel()),
        men.assign(count=solved.single_men),
        women.assign(count=solved.single_women),
    ]
    return pd.concat(parts, ignore_index=True)


def world(rng, types, surplus, men, women, formula=FORMULA, markets=({},), **families):
    """A Poisson sample of some markets. The arrays have an axis of markets."""
    short = men * np.where(types["age"] <= 25, 0.9, 1.0)
    tables = [
        households(types, bm.solve(*own, **families)).assign(**labels)
        for *own, labels in zip(surplus, men, women, markets, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)
    market = bm.read_market(table.assign(count=rng.poisson(table["count"])), true_counts=True)
    before, after = (bm.solve(surplus, people, women, **families) for people in (men, short))
    single = [before.single_men / men, before.single_women / women]
    changes = [single[0] - after.single_men / short, single[1] - after.single_women / women]
    return World(market, formula, [-np.log(share) for share in single], changes)


def by_age(count, step=2, people=20_000):
    """The types, the part of the surplus that FORMULA has, and the men and the women."""
    ages = 18.0 + step * np.arange(count)
    his, hers = np.meshgrid(ages, ages, indexing="ij")
    surplus = -3 - 0.05 * (hers - 25) - 0.3 * abs(his - hers - 2)
    men = people * np.exp(-0.1 * (ages - 18))
    return pd.DataFrame({"age": ages}), surplus[None], men[None], 0.9 * men[None]


def cell_noise(rng):
    types, surplus, men, women = by_age(8)
    return world(rng, types, surplus + rng.normal(0, 0.3, surplus.shape), men, women)


def smooth_surface(rng):
    """A Gaussian process with an sd of 0.3, which turns about twice along each age."""
    types, surplus, men, women = by_age(10)
    ages = types["age"].to_numpy()
    root = np.linalg.cholesky(np.exp(-((ages[:, None] - ages) ** 2) / 50) + 1e-9 * np.eye(10))
    return world(rng, types, surplus + 0.3 * root @ rng.normal(size=(10, 10)) @ root.T, men, women)


def interaction(rng, sd=0.4):
    """Types of age and education. Each one's worth depends on the other, and on the partner's."""
    types = pd.DataFrame({"age": np.repeat(20.0 + 4 * np.arange(5), 3), "school": [0, 1, 2] * 5})
    age, school = (types[name].to_numpy() for name in types)
    gap, same = abs(age[:, None] - age - 2), school[:, None] == school
    old, schooled = (age - 28) / 8, school - 1.0
    omitted = [
        np.outer(old, schooled),
        np.outer(schooled, old),
        same * gap / 8,
        (old * schooled)[:, None] + 0 * gap,
    ]
    surplus = -3.5 - 0.2 * gap + 1.2 * same + np.tensordot(rng.normal(0, sd, 4), omitted, 1)
    men = 12_000 * np.exp(-0.08 * (age - 20)) * np.array([1.0, 1.3, 0.6])[school]
    formula = f"{FORMULA} + I(man_school == woman_school)"
    return world(rng, types, surplus[None], men[None], 0.9 * men[None], formula)


def panel(rng, type_sd=0.0, cell_sd=0.0):
    """Seven states in two years, three of which adopt a policy that has no effect.

    The level of each market has a shock with an sd of 0.2, and its cohorts differ in size.
    """
    types, surplus, men, women = by_age(4, step=4, people=8_000)
    markets = [
        {"market_state": state, "market_post": post, "market_treated": post * (state < 3)}
        for state in range(7)
        for post in (0, 1)
    ]
    markets = [{"market": k, **labels} for k, labels in enumerate(markets)]
    count = len(markets)
    shocks = [(0.2, 1, 1), (type_sd, 4, 1), (type_sd, 1, 4), (cell_sd, 4, 4)]
    surplus = surplus + sum(rng.normal(0, sd, (count, *shape)) for sd, *shape in shocks)
    men, women = (side * rng.lognormal(0, 0.25, (count, 4)) for side in (men, women))
    formula = f"{FORMULA} + C(market_state) + market_post + market_treated"
    return world(rng, types, surplus, men, women, formula, markets)


TRUTHS = {
    "cell_noise": cell_noise,
    "smooth_surface": smooth_surface,
    "interaction": interaction,
    "market_shocks": panel,
    "type_shocks": partial(panel, type_sd=0.2),
    "cell_shocks": partial(panel, type_sd=0.2, cell_sd=0.2),
}


def covers(draws, truth):
    """The share of entries whose 90% interval holds the truth."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return float(np.mean((low <= truth) & (truth <= high)))


def coverage(source, truth):
    """That of the utilities, of the shortage's effect on each type, and of any null policy."""
    names = ["utility_men", "utility_women", "marriage_rate_men", "marriage_rate_women"]
    result = bm.counterfactual(source, scale_men=SHORTAGE, var_names=names, progressbar=False)
    utilities = map(covers, (result.baseline[name] for name in names[:2]), truth.utilities)
    changes = map(covers, (result.change[name] for name in names[2:]), truth.rate_changes)
    found = {"utilities": np.mean(list(utilities)), "counterfactual": np.mean(list(changes))}
    if isinstance(source, bm.Fit):
        coefficients = source.posterior["surplus_coefficients"]
        if "market_treated" in truth.formula:
            found["policy"] = covers(coefficients.sel(surplus_term="market_treated"), 0.0)
    return found
