"""What the equilibrium implies, at each draw."""

import xarray as xr

from bayesmatch.analysis.arguments import Names, Seed
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.sources import Source, draws_of
from bayesmatch.fitting.arguments import read_names
from bayesmatch.progress import showing


def outcomes(
    fit: Source,
    var_names: Names | None = None,
    *,
    by: By | None = None,
    draws: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """The equilibrium and what it implies, at each draw.

    Parameters
    ----------
    fit : Fit, point estimate, Market or anchored table
        A market stands for its own surplus, under TU and logit tastes, and `anchor` gives it
        under others. The result of a market or of a point estimate has one chain, whose draw 0 is
        the estimate. The other draws show its sampling error.
    var_names : str or list of str, optional
        By default, every outcome that the model identifies; the attribute ``not_identified``
        gives the reason for each of the others. Naming one of those raises.
    by : str or list of str, optional
        Attributes or expressions to group by, such as ``["man_education", "woman_age < 30"]``.
        Counts add up, the rest are means over the people concerned, and a side that is not
        mentioned is summed over. An expression in both partners' attributes, such as
        ``"man_age > woman_age"``, groups the couples along the dimension ``couple``.
    draws : int, optional
        Use this many draws of each chain, evenly spaced. A market or a point estimate has 1,000 by
        default, and with 1 it has the estimate alone.
    random_seed : int or Generator
        Of the draws of a market or a point estimate. A fit has its own.
    progressbar : bool
        Show a bar, with the time left, if this takes more than a moment.

    Returns
    -------
    Dataset over chain, draw, market, man and woman
        Counts are in the units of the input table.

        - ``surplus``, ``couples``, ``men``, ``women``, ``single_men``, ``single_women``
        - ``marriage_rate_men``, ``marriage_rate_women``
        - ``utility_men``, ``utility_women``: the expected gain over staying single
        - ``systematic_utility_men``, ``systematic_utility_women``: U and V in each cell
        - ``surplus_share_men``, ``surplus_share_women``: a type's share of its couples' gains
        - ``affinity_men``, ``affinity_women``: α and γ
        - ``transfer_to_men``, ``transfer_to_women``: U − α and V − γ
        - ``welfare``: the sum of everyone's expected gain, under TU

        An affinity fit has the first two of these by default, and ``couples`` too if grouped.

        - ``correlation``: between each attribute of husbands and each of wives
        - ``sorting_surplus``: the mean of x'Ay over couples, less its mean under random matching
        - ``couples``, ``surplus``: for each distinct man and woman of the sample, or by group

        A wage fit has ``wage_sd`` and ``sorting_surplus``, and if grouped ``matches``,
        ``relative_wage_workers`` and ``relative_wage_firms``.
    """
    names = read_names(var_names)
    with showing(progressbar):
        return draws_of(fit, draws, random_seed).outcomes(names, by)
