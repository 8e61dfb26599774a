"""A market that is solved again under its own nonparametric surplus, with no model fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from bayesmatch.analysis.bias import bias_of, is_notable, recentred
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.scenario import Scenario
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.outcomes import unknown_surplus
from bayesmatch.analysis.solved.table.sorting import share_in_thin_steps
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.data.market import Market
from bayesmatch.data.rows import listing
from bayesmatch.economics.family import MEN, WOMEN
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.notes import Note

_FEW = 5  # sampled couples, below which the log of a count is biased
_TOLERATED = 0.1  # the share of a mean's weight that may lie on such cells
_MEANS_OF_LOGS = ("surplus", "systematic_utility_men", "systematic_utility_women")


@dataclass(frozen=True)
class SolvedExactly(SolvedTable):
    """Tables with the surplus that fits each exactly: the `model` is a ``SaturatedModel``."""

    def under(self, scenario: Scenario) -> tuple[Self, Self]:
        baseline, changed = super().under(scenario)
        if changed.market is self.model.market:
            changed._check_types_were_seen()
        return baseline, changed

    def _check_types_were_seen(self) -> None:
        for side in (MEN, WOMEN):
            own = getattr(self.market, side.name)
            arrived = self._people[side][0].reshape(own.shape) > 0
            for where, kind in np.argwhere(arrived & (own == 0))[:1]:
                raise NotIdentifiedError(
                    f"Market {self.markets[where]} has no {side.level} of the type "
                    f"{self.market.coords[side.level][1][kind]}, so its own surplus says nothing "
                    "of whom that type would marry. Merge it with a neighbour, or fit a bm.Model, "
                    "whose formula gives every type a surplus, and use that fit as it is."
                )


@dataclass(frozen=True)
class SolvedMarket(SolvedExactly):
    """Resamples of a market's own table."""

    is_anchored: bool = False

    @property
    def has_utilities(self) -> bool:
        return super().has_utilities and unknown_surplus(self.model) is None

    @property
    def unmeasured_gains(self) -> list[Note]:
        if self.has_singles and (reason := unknown_surplus(self.model)):
            return [Note(f"No figure on the gains from marriage: {reason}.", "omitted")]
        return super().unmeasured_gains

    def explain(self, scenario: Scenario) -> tuple[str, list[Note]]:
        description, notes = super().explain(scenario)
        return description, [*notes, *self.notes_on_moving_people()]

    def notes_on_moving_people(self) -> list[Note]:
        method = Note(
            "The surplus is Choo and Siow's, under transferable utility and logit tastes."
        )
        return [*([] if self.is_anchored else [method]), *notes_on_thin_cells(self.model.market)]

    def outcomes(
        self, names: list[str] | None, by: By | None, beside: Sequence[Self] = ()
    ) -> xr.Dataset:
        found = super().outcomes(names, by, beside)
        if by is None:
            return found
        return found.assign({k: recentred(found[k]) for k in _MEANS_OF_LOGS if k in found})

    def sorting(self, tabulation: Tabulation) -> xr.Dataset:
        found, market = super().sorting(tabulation), self.model.market
        notes = list(found.attrs["notes"])
        if (_possible(market) & (market.couples == 0)).any():
            finding = "Some pairs of types have no couple in the data, and so none in any resample."
            details = "A ratio of such cells alone is 0 or infinite, with no interval to trust."
            notes.append(Note(finding, "small_sample", details))
        if "endogamy" in found:
            plain = found["endogamy"]
            found = found.assign({k: recentred(found[k]) for k in ("endogamy", "local_endogamy")})
            is_thin = _possible(market) & (_sampled_couples(market) < _FEW)
            is_biased = share_in_thin_steps(market, tabulation.columns, is_thin) > _TOLERATED
            found["endogamy"] = found["endogamy"].where(~is_biased)
            place = f" in market {listing(market.markets['market'][is_biased])}"
            if is_biased.all():
                found, place = found.drop_vars("endogamy"), ""
            if is_biased.any():
                finding = (
                    f"No endogamy{place}: it would rest on the logs of cells with under {_FEW} "
                    "sampled couples, which are biased."
                )
                advice = "Use odds_ratio, merge types, or fit a bm.Model."
                notes.append(Note(finding, "small_sample" if place else "omitted", advice))
            if is_notable(bias_of(plain).where(~is_biased), plain):
                finding = "Sampling noise in many small cells biases the estimate of endogamy."
                details = "Its interval allows for that, and so is not centred on it."
                notes.append(Note(finding, "small_sample", details))
        return found.assign_attrs(notes=notes)


def _possible(market: Market) -> np.ndarray:
    """The cells in which both types have people."""
    return (market.men[:, :, None] > 0) & (market.women[:, None, :] > 0)


def _sampled_couples(market: Market) -> np.ndarray:
    weights = market.pooled_weights if market.cell_weights is None else market.cell_weights
    return market.couples / weights[:, : market.couples[0].size].reshape(market.shape)


def notes_on_resampling(market: Market) -> list[Note]:
    """How any result of a market was found."""
    method = (
        "No model is fitted: estimates are those of the table itself, and intervals come from "
        "resampling it under its design."
    )
    notes = [Note(method)]
    if market.transfers is not None:
        advice = "For them, fit a bm.Model."
        notes.append(Note("The market's transfers are not used.", "assumption", advice))
    return notes


def notes_on_thin_cells(market: Market) -> list[Note]:
    """What a result that solves the market's own table again should be read with."""
    findings, possible = [], _possible(market)
    if empty := int(np.sum(possible & (market.couples == 0))):
        findings.append(
            f"{empty:,} of the {possible.sum():,} pairs of types have no couple in the data, and "
            "so have none in any scenario, which the intervals do not allow for."
        )
    sampled = _sampled_couples(market)
    if sampled[sampled < _FEW].sum() > _TOLERATED * sampled.sum():
        findings.append(
            f"Many couples are in cells with under {_FEW} sampled, so means of the surplus and of "
            "the systematic utilities are too high. Their intervals allow for only part of that."
        )
    sides = (market.men, market.single_men), (market.women, market.single_women)
    married = sum(int(np.sum((people > 0) & (singles == 0))) for people, singles in sides)
    if market.has_singles and married:
        findings.append(
            f"Types with no singles in the data ({married:,}) marry whenever they can in any "
            "scenario."
        )
    advice = "Merge types, or use bm.Model(market).fit() in place of the market."
    return [Note(finding, "small_sample", advice) for finding in findings]
