import numpy as np
import pytest
import xarray as xr
from ordinary_models import MODELS
from scipy import signal

import bayesmatch as bm
from bayesmatch.fitting.retry import second_target, thinning


def test_only_divergences_at_the_default_target_call_for_a_second_run():
    few, many, none = np.arange(4000) < 10, np.arange(4000) < 11, np.zeros(4000, bool)
    assert second_target(0.85, many, none) == 0.99
    assert second_target(0.85, few, none) is None
    assert second_target(0.9, many, none) is None
    assert second_target(0.85, many, few) is None


def test_only_a_slow_number_at_the_default_draws_calls_for_a_longer_run():
    noise = np.random.default_rng(0).normal(size=(4, 1000, 30))
    slow, dims = signal.lfilter([0.3], [1, -0.95], noise, axis=1), ("chain", "draw", "cell")
    quick = xr.Dataset({"sd": (dims[:2], noise[..., 0]), "cells": (dims, slow)})
    stuck = quick.assign(tau=(dims[:2], slow[..., 0]))
    assert 10 <= thinning(stuck) <= 16  # its ESS is 4,000 * 0.05 / 1.95, or about 100
    assert thinning(quick) == thinning(stuck.isel(draw=slice(900))) == 1


@pytest.mark.slow
def test_a_second_run_is_recorded_and_repeats(tmp_path):
    """Under a very wide prior, the empty cell's posterior is a long plateau that ends in a wall."""
    model = MODELS["empty cell"]().replace(priors={"surplus": bm.Prior("Normal", sigma=60)})
    fit = model.fit(random_seed=1, progressbar=False)
    assert fit.diagnostics.converged and fit.diagnostics.earlier_divergences > 10
    fit.save(tmp_path / "fit.nc")
    assert "second run" in bm.load(tmp_path / "fit.nc").diagnostics.sentences[0]
    for target in (fit.settings["target_accept"], 0.99):
        again = model.fit(**fit.settings | {"target_accept": target}, progressbar=False)
        xr.testing.assert_equal(again.posterior, fit.posterior)
