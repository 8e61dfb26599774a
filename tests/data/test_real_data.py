"""The published US tables."""

from importlib.util import find_spec

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from real_data import data_file, four_markets, table_1970, us_1970

import bayesmatch as bm
from bayesmatch.data import datasets
from bayesmatch.data.read.read_market import read_market
from bayesmatch.errors import BayesmatchWarning, DataError, SpecificationError

needs_mec = pytest.mark.skipif(not find_spec("mec"), reason="the data extra is not installed")


@pytest.mark.parametrize(("copy", "total"), [("replication", 13_274_041), ("extra", 13_272_313)])
def test_the_1970_table(copy, total):
    market = us_1970(copy)
    assert market.shape == (1, 25, 25)
    assert market.couple_weight == pytest.approx([total / 75_265])
    with pytest.warns(BayesmatchWarning, match=f"{total:,} households"):
        read_market(table_1970(copy))


def test_four_markets():
    market, published = four_markets(), us_1970("replication")
    assert market.shape == (4, 25, 25)
    assert market.couple_weight[0] == pytest.approx(12.6, abs=0.05)
    assert market.single_weight[0] == pytest.approx(50.2, abs=0.05)
    assert_array_equal(market.couples[:1], published.couples)
    assert_allclose(market.single_men[:1], published.single_men, rtol=0.003)


def test_sampled_beside_the_published_totals():
    path = data_file("japan_education/couples.csv")
    rename = {"weighted": "count", "unweighted": "sampled"}
    market, cells = read_market(path, rename=rename, couples_only=True), pd.read_csv(path)
    assert market.couples.sum() == pytest.approx(cells["weighted"].sum())
    assert 0.9 < market.effective_sample_size / cells["unweighted"].sum() <= 1


def test_adjusted_totals_do_not_conflict_with_their_sample():
    rename = {"husband_age": "man_age", "wife_age": "woman_age", "weighted": "count"}
    rename |= {"available_sum_sq_weights": "sum_sq_weights"}
    market = read_market(
        data_file("us_four_markets/couples.csv"),
        available=data_file("us_four_markets/people.csv"),
        rename=rename | {"n_obs": "sampled", "available_n_obs": "sampled"},
    )
    assert market.fingerprint == four_markets(max_age=75).fingerprint


@pytest.mark.parametrize("oldest", [40, 75])
def test_the_packaged_markets_are_those_of_the_two_published_tables(oldest):
    """The singles' mean weight is over the singles in one, and over all the people in the other."""
    table = datasets.dataset("us_four_markets")
    packaged = read_market(table, where=f"age <= {oldest}", spouse_outside="single")
    market = four_markets(oldest)
    for name in ("couples", "single_men", "single_women", "couple_weight"):
        assert_allclose(getattr(packaged, name), getattr(market, name), rtol=1e-9, err_msg=name)
    assert_allclose(packaged.single_weight, market.single_weight, rtol=0.01)
    found = (bm.outcomes(one, "marriage_rate_men", draws=50) for one in (packaged, market))
    assert_allclose(*(own["marriage_rate_men"].std("draw") for own in found), rtol=0.03)


def test_singles_found_by_subtraction_have_the_error_of_both_samples():
    """At 22, three women in ten marry, so their singles' error is well above that of a count."""
    table = datasets.dataset("us_four_markets").query("market == '1970_nonreform'")
    errors = [
        bm.outcomes(read_market(one), "single_women", by="woman_age == 22", draws=200)
        .std("draw")["single_women"]
        .min()
        for one in (table, table.drop(columns="subtracted"))
    ]
    assert errors[0] > 1.2 * errors[1]


def test_singles_at_all_ages_equal_those_recorded():
    market = four_markets(max_age=75, only="1980_reform")
    people = pd.read_csv(data_file("us_four_markets/people.csv"))
    recorded = people.query("market == '1980_reform' and sex == 'female'")["singles"]
    assert_array_equal(market.single_women, [recorded])


def test_the_data_set_matches_the_published_table():
    market, published = us_1970("extra"), us_1970("replication")
    assert_array_equal(market.couples, published.couples)
    assert_allclose([market.men, market.women], [published.men, published.women], rtol=0.002)


@needs_mec
def test_the_data_set_is_a_narrowing_of_all_ages():
    everyone = datasets.dataset("us_1970_all_ages")
    assert read_market(everyone, true_counts=True).shape == (1, 60, 60)
    narrowed = read_market(everyone, where="age <= 40", spouse_outside="single", true_counts=True)
    direct = read_market(datasets.dataset("us_1970"), true_counts=True)
    assert narrowed.fingerprint == direct.fingerprint


def test_data_set_errors(monkeypatch):
    with pytest.raises(SpecificationError, match="Did you mean 'us_1970'"):
        datasets.dataset("us1970")
    monkeypatch.setattr(datasets, "find_spec", lambda name: None)
    with pytest.raises(DataError, match=r'pip install "\.\[data\]"'):
        datasets.dataset("us_1970")
