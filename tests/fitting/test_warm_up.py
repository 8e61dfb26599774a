"""The warm-up follows the posterior's shape, and nothing follows the number of cores."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from ordinary_models import few_markets

from bayesmatch.compat import groups_of
from bayesmatch.fitting.mode import find_mode
from bayesmatch.fitting.warm_up import departure, warm_up_length


def normal(sd):
    return lambda z: (-0.5 * np.sum((z / sd) ** 2), -z / sd**2)


def test_the_departure_of_a_normal_of_another_width_has_its_closed_form():
    assert departure(normal(1.0), np.zeros(50)) < 1e-12
    assert_allclose(departure(normal(0.5), np.zeros(50)), 1.5 * np.sqrt(2 * 50), rtol=0.25)


def test_only_a_posterior_that_is_nearly_normal_gets_the_short_warm_up():
    def walled(z):
        return normal(1.0)(z) if z[0] < 1 else (-np.inf, 0 * z)

    centre = np.zeros(10)
    lengths = [warm_up_length(f, centre) for f in (normal(1.0), normal(0.8), normal(0.3), walled)]
    assert 100 == lengths[0] < lengths[1] < lengths[2] == lengths[3] == 1000


def test_the_mode_of_a_correlated_normal_takes_a_gradient_for_each_coordinate_and_a_few_more():
    rng, calls = np.random.default_rng(0), []
    root = np.tril(rng.normal(0, 0.1, (60, 60)), -1) + np.eye(60)
    root *= rng.lognormal(-3, 1, (60, 1))
    precision, mean = np.linalg.inv(root @ root.T), rng.normal(size=60)

    def function(x):
        calls.append(x)
        return -0.5 * (x - mean) @ precision @ (x - mean), precision @ (mean - x)

    mode = find_mode(function, np.zeros(60), 60)
    assert mode.converged and len(calls) < 60 + 30
    assert_allclose(np.linalg.solve(root, mode.point - mean), 0, atol=1e-2)
    assert_allclose(abs(np.linalg.solve(root, mode.root)), np.eye(60), atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*not reliable")
def test_no_group_of_a_fit_depends_on_the_cores_and_its_settings_repeat_it(monkeypatch):
    monkeypatch.setattr("bayesmatch.fitting.rescaling._FLOATS_AT_ONCE", 500)

    def fitted(**options):
        model = few_markets(4, 0.3)
        vars(model)["floats_per_draw"] = 40_000  # so that there are many chunks to share out
        return model.fit(progressbar=False, **options)

    first = fitted(draws=30, chains=2, cores=1)
    assert first.settings["tune"] in range(100, 1001)
    second = groups_of(fitted(**first.settings, cores=3).idata)
    for name, group in groups_of(first.idata).items():
        if name != "sample_stats":
            xr.testing.assert_equal(group, second[name])
