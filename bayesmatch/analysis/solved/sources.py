"""What an analysis can start from, and the draws that each of those gives it."""

from typing import TypeAlias, cast

import numpy as np

from bayesmatch.analysis.arguments import Seed
from bayesmatch.analysis.grouping import check_size
from bayesmatch.analysis.solved.kinds import solved_at, solved_draws
from bayesmatch.analysis.solved.protocol import SolvedDraws
from bayesmatch.analysis.solved.table.anchored import Anchored
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.own_surplus import SolvedMarket, notes_on_resampling
from bayesmatch.data.market import Market
from bayesmatch.errors import SpecificationError
from bayesmatch.estimators.resampled import SaturatedModel, draw_tables
from bayesmatch.fitting.arguments import check_count, generator_of
from bayesmatch.fitting.estimate_draws import draw_estimates
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit, verdicts_of
from bayesmatch.notes import VERDICTS, Note, with_code

Source: TypeAlias = Fit | PointEstimate | Market | Anchored
"""A posterior, a point estimate, a market with no model, or any one's table under assumptions."""
_DEFAULT_DRAWS = 1000


def draws_of(source: Source, draws: int | None, random_seed: Seed) -> SolvedDraws:
    """A fit's draws; or an estimate, and then draws from its sampling distribution."""
    if not isinstance(source, Source):
        raise SpecificationError(
            f"This takes a fit, a point estimate or a market, and was given a "
            f"{type(source).__name__}. Pass what model.fit(), model.mle(), bm.read_market() or "
            "bm.anchor() returned."
        )
    rng = generator_of(random_seed)
    if isinstance(source, Fit):
        return solved_draws(source, draws)
    if isinstance(source, Anchored):
        return source.at(cast(SolvedTable, draws_of(source.source, draws, rng)), rng)
    count = _DEFAULT_DRAWS if draws is None else draws
    check_count("draws", count, 1)
    if isinstance(source, Market):
        model = SaturatedModel.of(source)
        check_size(16.0 * count * np.count_nonzero(model.sample.table))
        return SolvedMarket.estimated(model, draw_tables(model, count, rng))
    count = count if source.converged else 1
    return solved_at(source.model, draw_estimates(source.model, source.spread, count, rng))


def caveats(source: Source) -> list[Note]:
    """What any result of this source should be read with."""
    if isinstance(source, Market):
        return notes_on_resampling(source)
    if isinstance(source, Fit):
        return verdicts_of(source)
    if isinstance(source, Anchored):
        return source.notes
    doubts = with_code(source.notes, *VERDICTS)
    method = (
        f"Figures are at the {source.method.lower()} estimate, and intervals come from draws of "
        "its approximate sampling distribution."
    )
    if not source.converged:
        method = "The estimate was not found, so these figures have no intervals."
    return [Note(method, "method" if source.converged else "not_converged"), *doubts]
