import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import QUICK, etu_fit, model_of, populations, tu_fit

import bayesmatch as bm
from bayesmatch import compat


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["tu", "etu"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.long) for k in (1, 2, 3))])
def test_the_wrong_model_is_never_clearly_preferred(truth, seed):
    options = {"truth": {"tau": 1.0}, "frontier": bm.ETU()} if truth == "etu" else {}
    model = model_of(seed=seed, market=populations(markets=2, size=5000), **options)
    frontiers = {"tu": bm.TU(), "etu": bm.ETU()}
    table = bm.compare({k: model.replace(frontier=v).fit(**QUICK) for k, v in frontiers.items()})
    assert -table.loc[truth, "elpd_diff"] <= 2 * table.loc[truth, "dse"]


def test_compare_is_unrounded_and_counts_the_parameters():
    etu = etu_fit()
    table = bm.compare({"tu": etu.model.replace(frontier=bm.TU()).fit(**QUICK), "etu": etu})
    assert table.index[0] == "etu"
    assert table.loc["tu", "elpd_diff"] != round(table.loc["tu", "elpd_diff"], 4)
    assert_allclose(table.loc["etu", "p"], 5, atol=1)
    assert "a clear lead" in repr(table)


@pytest.mark.slow
def test_a_plain_sample_has_the_figures_of_arviz():
    fits = {"slope": tu_fit(), "flat": tu_fit().model.replace(surplus="man_age").fit(**QUICK)}
    table, options = bm.compare(fits), {"round_to": "none"} if compat.DATATREE else {}
    whole = compat.loo(fits["slope"].idata)  # whose _raw variables move the mean ESS a little
    assert_allclose(whole.elpd.sum(), table.loc["slope", "elpd"], rtol=1e-8)
    sampled = {name: compat.to_idata(fit.groups) for name, fit in fits.items()}
    theirs = compat.az.compare(sampled, **options)
    theirs = theirs.rename(columns={"elpd_loo": "elpd", "p_loo": "p"})
    columns = ["rank", "elpd", "se", "p", "elpd_diff", "dse"]
    assert_allclose(abs(table[columns]), abs(theirs[columns].astype(float)), rtol=1e-9)


def test_fits_of_different_data_are_refused():
    with pytest.raises(bm.SpecificationError, match="different data"):
        bm.compare({"one": tu_fit(), "other": model_of(seed=1).fit(**QUICK)})


def test_the_check_passes_a_true_model_with_standard_residuals():
    check = bm.check(etu_fit())
    assert 0.01 < check.p_value < 0.99
    assert check.coverage > 0.85
    assert_allclose(check.residuals["couples"].std(), 1, atol=0.25)
    assert "no misfit" in repr(check)


def test_power_scaling_flags_a_prior_that_fights_the_data():
    assert (bm.prior_sensitivity(tu_fit())["diagnosis"] == "").all()
    stubborn = tu_fit().model.replace(priors={"man_age": bm.Prior("Normal", mu=0.3, sigma=0.02)})
    table = bm.prior_sensitivity(stubborn.fit(**QUICK))
    assert table.loc["surplus_coefficients[man_age]", "diagnosis"] == "prior and data both matter"


def test_a_small_sample_leaves_tau_undetermined():
    model = model_of({"tau": 1.0}, market=populations(size=100), frontier=bm.ETU())
    assert "tau: not determined" in repr(model.fit(**QUICK | {"draws": 1000}))
    assert not etu_fit().undetermined
    assert np.isfinite(etu_fit().summary().to_numpy()).all()


def test_observed_margins_are_not_compared_with_estimated_ones():
    estimated = tu_fit().model.replace(margins="estimated").fit(**QUICK | {"draws": 1000})
    with pytest.raises(bm.SpecificationError, match="only one estimates its margins"):
        bm.compare({"observed": tu_fit(), "estimated": estimated})
