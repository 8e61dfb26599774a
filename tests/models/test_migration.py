"""A fit that release 0.1 saved keeps the model that it was fitted with."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesmatch as bm
from bayesmatch.compat import groups_of
from bayesmatch.models.fit import in_chunks
from bayesmatch.study.folder import Folder

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format_1"


@pytest.mark.parametrize("name", ["scaled", "transfers"])
def test_the_loaded_model_repeats_the_releases_prior_draws(name, tmp_path):
    fit = bm.load(FORMAT_1 / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 3
    saved = groups_of(fit.idata)["prior"]
    for model in (fit.model, fit.model.replace(), bm.load(tmp_path / "again.nc").model):
        drawn = model.draw_prior(1000, np.random.default_rng(fit.settings["random_seed"]))
        for variable, values in saved.items():
            assert_allclose(drawn[variable][values["draw"]], values[0], rtol=1e-8, atol=1e-12)
        assert 'Prior("Normal", mu=0, sigma=5)  standardised' in repr(model)
        assert "follow release 0.1" in " ".join(repr(model).split())


def test_an_affinity_fit_keeps_its_observed_margins():
    assert bm.load(FORMAT_1 / "affinity.nc").model.margins == "observed"


def test_a_study_does_not_take_the_old_priors_for_todays(tmp_path):
    fit, folder = bm.load(FORMAT_1 / "scaled.nc"), Folder(tmp_path)
    folder.clear()
    # As if it had been fitted again by this version, so that the priors alone differ.
    versions = fit.posterior.attrs["versions"].replace("0.1.0", bm.__version__)
    fit.idata["posterior"].attrs["versions"] = versions
    fit.save(folder.fit_path("old"))
    assert isinstance(folder.reuse("old", fit.model, fit.settings), bm.Fit)
    today = fit.model.replace(prior_rules="0.2")
    assert folder.reuse("old", today, fit.settings) == "its specification changed"


def test_unknown_prior_rules_are_refused():
    with pytest.raises(bm.SpecificationError, match=r"prior_rules is 0.1.*Did you mean '0.1'"):
        bm.load(FORMAT_1 / "scaled.nc").model.replace(prior_rules=0.1)


@pytest.mark.parametrize("name", ["transfers", "affinity"])
def test_a_new_default_model_scores_the_same_batches_as_the_release(name):
    """Which is what `compare` needs of two fits. The fixtures have too few draws for it."""
    old = bm.load(FORMAT_1 / f"{name}.nc")
    today = old.model.replace(margins="sampled")
    assert today.fingerprint == old.model.fingerprint
    saved = groups_of(old.idata)["log_likelihood"]["households"].to_numpy()
    _, draws = next(in_chunks(old.model, old.posterior))
    assert_allclose(today.pointwise(draws), saved.reshape(-1, saved.shape[-1]), atol=1e-4)


def test_a_large_table_is_scored_again_in_todays_batches(monkeypatch):
    saved = groups_of(bm.load(FORMAT_1 / "scaled.nc").idata)["log_likelihood"]["households"]
    monkeypatch.setattr("bayesmatch.models.table.likelihood._MANY_KINDS", 0)
    fit = bm.load(FORMAT_1 / "scaled.nc")
    found = groups_of(fit.idata)["log_likelihood"]["households"]
    assert found.shape == saved.shape and not np.allclose(found, saved)
    np.testing.assert_allclose(found.sum("batch"), saved.sum("batch"), rtol=1e-10)
    last = {name: fit.posterior[name][-1, -1:].to_numpy() for name in fit.model.variables}
    np.testing.assert_allclose(found[-1, -1:], fit.model.replace().pointwise(last))
