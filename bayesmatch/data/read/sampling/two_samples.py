"""Couples and available people that come from separate samples, as from a register and a census.

The singles are then the difference of two independent totals. Their variance is the sum of both
totals' variances, and they fall whenever the couples rise.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmatch.data.read.sampling.rows import Rows
from bayesmatch.data.rows import SUBTRACTED, Notes
from bayesmatch.data.survey import SamplingUnits

_APART = 2.0  # the ratio of two weights, from which they cannot be those of one sample
_SAME = 1e-9


def _were_subtracted(households: pd.DataFrame) -> bool:
    """Whether the table says that its singles are the available people less the married."""
    return SUBTRACTED in households and bool(households[SUBTRACTED].isin([1, "1"]).any())


def separate_samples(rows: Rows, are_stated: bool, notes: Notes) -> SamplingUnits | None:
    """The units of two samples, if the couples' weights and the people's are far apart.

    Weights that the user stated need only differ.
    """
    market = rows.market
    log_ratio = np.median(np.log(market.single_weight / market.couple_weight))
    is_gross = rows.are_available or (market.has_singles and _were_subtracted(rows.frame))
    if not is_gross or abs(log_ratio) < (_SAME if are_stated else np.log(_APART)):
        return None
    note = (
        "The couples and the available people have different weights, and are taken as "
        "separate samples, so the singles have the errors of both."
    )
    if rows.are_available:
        note += " If they are one sample, give the singles in place of the available people."
    notes.add(note)
    couples = market.couples.reshape(len(market.markets), -1)
    gross = np.hstack([couples, market.men, market.women]).ravel()
    weights = market.pooled_weights if market.cell_weights is None else market.cell_weights
    filled = np.flatnonzero(gross)
    places = np.arange(filled.size), filled
    totals = sparse.csr_array((gross[filled], places), (filled.size, gross.size))
    sampled, sample = (gross / weights.ravel())[filled], filled % market.kinds >= couples.shape[1]
    no_fixed_size = np.full(2, np.inf)
    return SamplingUnits.of_households(
        replace(rows, are_available=True).net(totals), sampled, 1 * sample, no_fixed_size
    )
