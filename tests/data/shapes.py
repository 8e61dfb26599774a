"""One small population, written out in each shape that `read_market` takes."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

AGES = [20, 30, 40]
COUPLES = np.array([[5, 2, 0], [3, 7, 1], [1, 4, 6]])
SINGLE_MEN = np.array([9, 4, 2])
SINGLE_WOMEN = np.array([8, 3, 5])


def table(text):
    """A DataFrame from CSV text, with a semicolon or a line break between rows."""
    lines = [line.strip() for line in text.replace(";", "\n").strip().splitlines()]
    return pd.read_csv(io.StringIO("\n".join(lines)), keep_default_na=False, na_values=[""])


def couples(counts=COUPLES, ages=AGES):
    cells = [(ages[x], ages[y], count) for (x, y), count in np.ndenumerate(counts)]
    return pd.DataFrame(cells, columns=["man_age", "woman_age", "count"])


def people(men=SINGLE_MEN, women=SINGLE_WOMEN, ages=AGES):
    sex = ["male"] * len(men) + ["female"] * len(women)
    return pd.DataFrame({"sex": sex, "age": [*ages, *ages], "count": [*men, *women]})


def available(counts=COUPLES, men=SINGLE_MEN, women=SINGLE_WOMEN):
    return people(men + counts.sum(axis=1), women + counts.sum(axis=0))


def households(counts=COUPLES, men=SINGLE_MEN, women=SINGLE_WOMEN):
    singles = [{"man_age": AGES, "count": men}, {"woman_age": AGES, "count": women}]
    return pd.concat([couples(counts), *map(pd.DataFrame, singles)], ignore_index=True)


def microdata(*counts):
    frame = households(*counts)
    return frame.loc[frame.index.repeat(frame.pop("count"))].reset_index(drop=True)


def crosstab(counts=COUPLES, men=SINGLE_MEN, women=SINGLE_WOMEN):
    cells = np.block([[counts, men[:, None]], [women, np.nan]])
    labels = [*AGES, "single"]
    return pd.DataFrame(cells, pd.Index(labels, name="man_age"), pd.Index(labels, name="woman_age"))


def persons(*counts):
    records = []
    for serial, ages in enumerate(microdata(*counts).itertuples(index=False), 1):
        members = [(sex, int(age)) for sex, age in enumerate(ages, 1) if not np.isnan(age)]
        for number, (sex, age) in enumerate(members[:: (-1) ** serial], 1):
            records.append((serial, number, 3 - number if len(members) == 2 else 0, sex, age))
    return pd.DataFrame(records, columns=["SERIAL", "PERNUM", "SPLOC", "SEX", "AGE"])


def assert_counts(market, counts=COUPLES, men=SINGLE_MEN, women=SINGLE_WOMEN):
    assert_allclose(market.couples, [counts])
    assert_allclose(market.single_men, [men])
    assert_allclose(market.single_women, [women])


def assert_population(market):
    assert_counts(market)
    assert_frame_equal(market.man_types, pd.DataFrame({"man_age": AGES}))
    assert_frame_equal(market.woman_types, pd.DataFrame({"woman_age": AGES}))


def assert_same(first, second):
    for dim, attributes in first.attributes.items():
        assert_frame_equal(attributes, second.attributes[dim])
    for name in ("couples", "single_men", "single_women", "couple_weight", "single_weight"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-12)
    assert (first.design, first.has_singles) == (second.design, second.has_singles)


def noted(market, text):
    return any(text in note for note in market.notes)
