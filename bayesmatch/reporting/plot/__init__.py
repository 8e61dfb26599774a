"""Plots of fits, checks, comparisons and counterfactuals.

Each returns its matplotlib figure: ``plt.show()`` displays it and ``figure.savefig()`` writes it.
"""

from bayesmatch.reporting.plot.attributes import affinity, saliency
from bayesmatch.reporting.plot.covariogram import covariogram
from bayesmatch.reporting.plot.effects import counterfactual, surplus_shares
from bayesmatch.reporting.plot.estimates import frontier, prior_posterior, surplus
from bayesmatch.reporting.plot.goodness import comparison, fitted, residuals
from bayesmatch.reporting.plot.predictions import left_out
from bayesmatch.reporting.plot.robustness import robustness
from bayesmatch.reporting.plot.trend import trend
from bayesmatch.reporting.plot.wages import wages

__all__ = [
    "affinity",
    "comparison",
    "counterfactual",
    "covariogram",
    "fitted",
    "frontier",
    "left_out",
    "prior_posterior",
    "residuals",
    "robustness",
    "saliency",
    "surplus",
    "surplus_shares",
    "trend",
    "wages",
]
