"""Each plot draws the numbers that the analyses give, on labelled axes."""

from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmatch as bm
from bayesmatch.compat import to_idata
from bayesmatch.economics.family import Parameter
from bayesmatch.economics.frontier import Frontier

DRAWS = ("chain", "draw")


def panels(figure):
    """The axes of a figure that can be drawn, and whose axes all have labels."""
    figure.canvas.draw()
    axes = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert axes
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    return axes


def image(ax):
    return np.ma.filled(ax.images[0].get_array(), np.nan)


def line(ax, label):
    (found,) = (drawn for drawn in ax.lines if drawn.get_label() == label)
    return found.get_xydata().T


def test_surplus_shows_each_markets_mean_and_sd(awkward):
    values = bm.outcomes(awkward, "surplus")["surplus"]
    expected = np.stack([values.mean(DRAWS), values.std(DRAWS)], axis=1)
    expected[1, :, 0] = np.nan  # nobody is of this type
    axes = panels(bm.plot.surplus(awkward))
    assert_allclose([image(ax) for ax in axes], expected.reshape(4, 6, 4), rtol=1e-9)
    assert axes[0].get_ylabel() == "Men, by group, age"
    assert axes[0].get_yticklabels()[2].get_text() == "<script>, -1"
    assert_allclose(image(panels(bm.plot.surplus(awkward, markets="_west"))[0]), expected[1, 0])


def test_residuals_have_the_singles_at_their_edge(awkward):
    check = bm.check(awkward)
    drawn = image(panels(bm.plot.residuals(check))[1])
    assert_allclose(drawn[:-1, :-1], check.residuals["couples"][1])
    assert_allclose(drawn[:-1, -1], check.residuals["single_men"][1])
    assert_allclose(drawn[-1, :-1], check.residuals["single_women"][1])


def test_fitted_has_a_point_for_each_possible_household(awkward):
    couples, singles, _ = panels(bm.plot.fitted(awkward))
    market = awkward.model.market
    fitted, observed = line(couples, "Couples")
    assert_allclose(observed, market.couples[market.men > 0].ravel())
    assert_allclose(fitted, bm.check(awkward).fitted["couples"].values[market.men > 0].ravel())
    assert_allclose(line(singles, "Single women")[1], market.single_women.ravel())


def test_prior_and_posterior_are_not_swapped(awkward):
    tau, sigma = panels(bm.plot.prior_posterior(awkward))
    assert_allclose(line(tau, "Posterior")[1], awkward.posterior["tau"].median(DRAWS))
    assert_allclose(line(tau, "Prior")[1], awkward.idata["prior"]["tau"].median(DRAWS))
    density, edges, _ = sigma.patches[1].get_data()
    ends = np.quantile(np.log(awkward.posterior["sigma_women"]), [0.005, 0.995])
    assert_allclose(np.log(edges[[0, -1]]), ends)
    assert density @ np.diff(np.log(edges)) == pytest.approx(0.98)  # 2 of 100 draws are outside


def test_the_frontier_and_its_band_are_those_of_taus_quantiles(awkward):
    man = "=1+1, 30"
    # With 101 draws the quantiles are draws, so nothing is interpolated.
    thinned = awkward.posterior.isel(chain=[0], draw=np.r_[0:50, 0:50, 0])
    fit = bm.Fit(awkward.model, to_idata({"posterior": thinned}))
    figure = bm.plot.frontier(fit, man=man, prob=0.8)
    (ax,) = panels(figure)
    low, middle, high = thinned["tau"].sel(man=man).quantile([0.1, 0.5, 0.9]).values
    inner, outer = np.split(ax.patches[0].get_xy()[:-1].T, 2, axis=1)
    for (t, r), tau in ((inner, low), (line(ax, "Posterior median"), middle), (outer, high)):
        assert_allclose((np.exp(t / tau) + np.exp(r / tau)) / 2, 1, rtol=1e-9)
    assert man in figure.get_suptitle()


@dataclass(frozen=True, eq=False, repr=False)
class Tolled(Frontier):
    """A linear frontier, moved inwards by a toll."""

    weight: Any = 0.3
    toll: Any = 0.5

    parameters = (
        Parameter("weight", "weight", "cell", "logit"),
        Parameter("toll", "toll", "cell", "log"),
    )
    linear = True

    @staticmethod
    def distance(t, r, parameters, value, slope, sensitivity):
        for cell in range(t.size):
            weight = parameters[0, cell]
            value[cell] = weight * t[cell] + (1 - weight) * r[cell] + parameters[1, cell]
            slope[cell], sensitivity[0, cell], sensitivity[1, cell] = weight, t[cell] - r[cell], 1


def test_any_frontier_can_be_drawn(large):
    fit = bm.Fit(large.model.replace(frontier=Tolled()), large.idata)
    (ax,) = panels(bm.plot.frontier(fit))
    t, r = line(ax, "Assumed")
    assert_allclose(0.3 * t + 0.7 * r, -0.5)
    assert not ax.patches


def test_shares_and_effects_are_medians_with_intervals(awkward):
    shares = bm.outcomes(awkward, "surplus_share_women")["surplus_share_women"]
    shock = bm.counterfactual(awkward, scale_men=0.9)
    for ax, values in (
        (panels(bm.plot.surplus_shares(awkward, prob=0.5))[1], shares),
        (panels(bm.plot.counterfactual(shock, prob=0.5))[3], shock.change["utility_women"]),
    ):
        low, middle, high = values.sel(market="_west").quantile([0.25, 0.5, 0.75], DRAWS).values
        assert_allclose(line(ax, "Market _west")[1], middle)
        assert_allclose(np.array(ax.collections[1].get_segments())[..., 1].T, [low, high])


def test_grouped_and_forbidden_effects(awkward):
    shock = bm.counterfactual(awkward, forbid="man_group == woman_group")
    assert len(panels(bm.plot.counterfactual(shock, ["surplus", "couples"]))) == 4
    men, women = panels(bm.plot.counterfactual(shock.by("man_age"), ["couples", "utility_women"]))
    assert [label.get_text() for label in men.get_xticklabels()] == ["-1", "30"]
    assert len(line(women, "Market _west")[1]) == 1


def test_rounding_error_is_not_drawn_as_an_effect(large):
    for ax in panels(bm.plot.counterfactual(bm.counterfactual(large, shift_gap=1))):
        assert not ax.lines[1].get_ydata().any()


def test_comparison_shows_shortfalls_with_their_errors():
    table = pd.DataFrame({"elpd_diff": [0, -10.0], "dse": [0, 3.0]}, index=[r"$\frac$", "tu"])
    (ax,) = panels(bm.plot.comparison(table))
    assert [bars.get_segments()[1][:, 0].tolist() for bars in ax.collections] == [
        [-13, -7],
        [-16, -4],
    ]


def test_sixty_types_keep_their_labels_apart(large):
    check, shock = bm.check(large), bm.counterfactual(large, scale_men=0.9)
    panels(bm.plot.fitted(check))
    panels(bm.plot.surplus_shares(large))
    maps = (
        bm.plot.surplus(large),
        bm.plot.residuals(check),
        bm.plot.counterfactual(shock, "couples"),
    )
    for ax in (ax for figure in maps for ax in panels(figure)):
        for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
            boxes = [label.get_window_extent() for label in labels]
            assert len(boxes) > 8
            assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_couples_only_in_many_markets(couples_only):
    surplus, residuals = bm.plot.surplus(couples_only), bm.plot.residuals(couples_only)
    assert len(panels(surplus)) == 2
    assert "same in every market, known only up to" in surplus.get_suptitle()
    assert [image(ax).shape for ax in panels(residuals)] == [(3, 3)] * 6
    assert "first 6 of 8 markets" in " ".join(residuals.get_suptitle().split())
    assert len(panels(bm.plot.fitted(couples_only))) == 2
    shock = bm.counterfactual(couples_only, shift_surplus="man_age == woman_age")
    (ax,) = panels(bm.plot.counterfactual(shock, markets=2008))
    assert_allclose(image(ax), shock.change["couples"].sel(market=2008).median(DRAWS))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("surplus_shares", {}, "no singles"),
        ("prior_posterior", {}, "estimates no parameter.*surplus_coefficients"),
        ("prior_posterior", {"var_names": "tau"}, "no variable 'tau'"),
        ("surplus", {"markets": 1999}, "no label 1999"),
        ("residuals", {"markets": []}, "markets is empty"),
        ("frontier", {"man": "old"}, "no label 'old'"),
        ("frontier", {"prob": 90}, "between 0 and 1"),
        ("frontier", {"span": 0}, "positive"),
        ("counterfactual", {}, "given a Fit"),
        ("comparison", {}, "two or more fits"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(couples_only, name, options, message):
    with pytest.raises(bm.SpecificationError, match=message):
        getattr(bm.plot, name)(couples_only, **options)
    assert not plt.get_fignums()
