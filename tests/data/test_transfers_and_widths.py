"""Observed transfers, and the widths of a continuous attribute's bins."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmatch as bm
from bayesmatch.data.market import Market
from bayesmatch.errors import BayesmatchWarning, DataError, SpecificationError

HOUSEHOLDS = pd.DataFrame(
    [
        [20, 20, 10, 1.0],
        [20, 20, 30, -3.0],
        [20, 20, 5, None],
        [20, 30, 7, None],
        [30, 30, 8, 0.0],
        [20, None, 9, None],
        [30, None, 9, None],
        [None, 20, 4, None],
        [None, 30, 6, None],
    ],
    columns=["man_age", "woman_age", "count", "transfer"],
)
BINS = {"bins": {"age": [18, 22, 38]}, "continuous": "age"}


def test_transfers_are_averaged_over_the_couples_who_have_one():
    market = bm.read_market(HOUSEHOLDS)
    np.testing.assert_array_equal(market.transfers, [[[-2, np.nan], [np.nan, 0]]])
    np.testing.assert_array_equal(market.transfer_couples, [[[40, 0], [0, 8]]])
    assert market.couples[0, 0, 0] == 45
    assert "known for 48 couples in 2 cells" in repr(market)


def test_a_table_of_couples_carries_transfers():
    people = pd.DataFrame({"age": [20, 30], "men": [61, 17], "women": [49, 21]})
    market = bm.read_market(HOUSEHOLDS[:5], available=people)
    assert market.fingerprint == bm.read_market(HOUSEHOLDS).fingerprint


@pytest.mark.parametrize("design", [{}, {"weight": 2.5}, {"sample_size": 20}])
def test_round_trips(design, tmp_path):
    market = bm.read_market(HOUSEHOLDS.assign(**design), **BINS)
    market.to_dataset().to_netcdf(tmp_path / "market.nc", engine="h5netcdf")
    saved = Market.from_dataset(xr.load_dataset(tmp_path / "market.nc", engine="h5netcdf"))
    for copy in (saved, bm.read_market(market.to_frame(), **BINS)):
        assert copy.fingerprint == market.fingerprint
        np.testing.assert_allclose(copy.transfers, market.transfers)
        np.testing.assert_allclose(copy.log_widths, np.log([[4, 16], [4, 16]]))


def test_the_fingerprint_sees_transfers_and_widths():
    markets = [
        bm.read_market(HOUSEHOLDS),
        bm.read_market(HOUSEHOLDS, **BINS),
        bm.read_market(HOUSEHOLDS.assign(transfer=HOUSEHOLDS["transfer"] + 1)),
    ]
    assert len({market.fingerprint for market in markets}) == 3


def test_volumes_multiply_and_plain_bins_have_none():
    table = HOUSEHOLDS.assign(man_income=HOUSEHOLDS["man_age"] / 10)
    bins = {"age": [18, 22, 38], "man_income": [0, 2.5, 3.5]}
    assert bm.read_market(table, bins=bins).log_widths is None
    men, women = bm.read_market(table, bins=bins, continuous=["man_age", "income"]).log_widths
    np.testing.assert_allclose(np.exp(men), [4 * 2.5, 16 * 1])
    np.testing.assert_array_equal(women, 0)


def test_refusals():
    with pytest.raises(DataError, match="A single has a transfer in rows 5, 6"):
        bm.read_market(HOUSEHOLDS.assign(transfer=1.0))
    with pytest.raises(DataError, match="transfer is not a number"):
        bm.read_market(HOUSEHOLDS.assign(transfer="dowry"))
    with pytest.warns(BayesmatchWarning, match="blank for every couple"):
        assert bm.read_market(HOUSEHOLDS[2:].assign(transfer=None)).transfers is None
    for bins in ({}, {"age": {"young": 0, "old": 25}}):
        with pytest.raises(SpecificationError, match="needs bins of known width"):
            bm.read_market(HOUSEHOLDS, bins=bins, continuous="age")
