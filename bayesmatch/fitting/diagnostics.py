"""Whether a fit can be trusted, and what its data determine, in plain words."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmatch.fitting.mixing import chance_of_r_hat, mixing
from bayesmatch.native.cores import on_cores
from bayesmatch.notes import Note, undetermined
from bayesmatch.summaries import in_blocks, row_names

MAX_R_HAT = 1.01
SHORT_VARIABLE, MANY_ENTRIES = 10, 100
FALSE_ALARMS = 0.002
"""The chance that any entry of the longer variables fails R-hat although the chains agree."""
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.0025
RETRY_TARGET_ACCEPT = 0.99
MAX_WIDTH_RATIO = 0.7


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Checks of the sampler.

    Attributes
    ----------
    table : DataFrame
        The bulk ESS and the rank-normalised R-hat of every entry of the posterior.
    disagreements : Series
        The R-hats that fail. Among thousands of entries some exceed 1.01 by chance. So if the
        longer variables have over 100 in all, such an entry fails only if it is beyond chance.
    divergences, failed_solves : int
        Among the kept draws. A failed solve has zero density, and is also a divergence.
    earlier_divergences : int
        Those of a first run that was discarded for them, or zero if there was one run.
    thinning : int
        If a first run mixed slowly, the transitions of a second for each draw that was kept.
    is_exact : bool
        Whether the model has no unknown, so that no sampler ran.
    """

    table: pd.DataFrame
    disagreements: pd.Series
    chains: int
    draws: int
    divergences: int
    failed_solves: int
    failed_solves_in_warmup: int
    earlier_divergences: int
    is_exact: bool = False
    thinning: int = 1

    @classmethod
    def of(cls, posterior: xr.Dataset, stats: xr.Dataset) -> "Diagnostics":
        """From the groups of a fit."""
        chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
        sizes = {name: array[0, 0].size for name, array in posterior.items()}
        many = sum(size for size in sizes.values() if size > SHORT_VARIABLE)
        blocks: list[tuple[np.ndarray, float | None]] = []
        for name, array in posterior.items():
            is_long = sizes[name] > SHORT_VARIABLE and many > MANY_ENTRIES
            level = FALSE_ALARMS / many if is_long else None
            blocks += [(b, level) for b in in_blocks(array.to_numpy().reshape(chains, draws, -1))]
        parts = on_cores(lambda block: _judge(*block), blocks, "Checking convergence")
        ess, r_hat, fails = map(np.concatenate, zip(*parts, strict=True))
        rows = [row for name, array in posterior.items() for row in row_names(str(name), array)]
        table = pd.DataFrame({"ess_bulk": ess, "r_hat": r_hat}, rows)
        return cls(
            table,
            table["r_hat"][fails],
            chains,
            draws,
            int(stats["diverging"].sum()),
            int(stats["failed_solve"].sum()),
            int(posterior.attrs["failed_solves_in_warmup"]),
            int(posterior.attrs.get("earlier_divergences", 0)),
            bool(posterior.attrs.get("is_exact", 0)),
            int(posterior.attrs.get("thinning", 1)),
        )

    @property
    def r_hat(self) -> float:
        """The largest R-hat; NaN with one chain."""
        return float(self.table["r_hat"].max())

    @property
    def ess(self) -> float:
        """The smallest bulk effective sample size."""
        return float(self.table["ess_bulk"].min())

    @property
    def problems(self) -> list[str]:
        """What is wrong, each with its remedy."""
        if self.is_exact:
            return []
        found = []
        if self.chains == 1:
            found.append("One chain cannot show convergence. Use chains=4.")
        elif len(failed := self.disagreements):
            found.append(
                f"The chains disagree on {failed.idxmax()} (R-hat {failed.max():.4f}, above "
                f"{MAX_R_HAT}). Raise tune and draws, or simplify the model."
            )
        if not self.ess >= MIN_ESS:
            found.append(
                f"The draws are worth only {int(np.nan_to_num(self.ess))} independent ones, and "
                f"intervals need {MIN_ESS}. Raise draws."
            )
        if self.divergences > MAX_DIVERGENT_SHARE * self.chains * self.draws:
            remedy = "Set target_accept=0.95 or higher, or tighten the priors."
            if self.earlier_divergences:
                remedy = "Tighten the priors, or simplify the model."
            found.append(
                f"{self.divergences} draws diverged, so part of the posterior may be missed. "
                + remedy
            )
        if self.failed_solves:
            found.append(
                f"The equilibrium was not found {self.failed_solves} times, and those points were "
                "given zero density. Tighten the priors on the scales and the frontier."
            )
        return found

    @property
    def converged(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    @property
    def sentences(self) -> list[str]:
        """The verdict with its figures, and then the problems."""
        if self.is_exact:
            return ["The model has nothing to estimate, so it needed no sampler."]
        verdict = "The sampler converged" if self.converged else "The sampler did NOT converge"
        early = self.failed_solves_in_warmup
        warmup = f" ({early} in warm-up, which is harmless)" if early else ""
        r_hat = f"{self.r_hat:.3f}"
        if self.r_hat > MAX_R_HAT and self.disagreements.empty:
            r_hat += f" (within chance, among {len(self.table):,} entries)"
        again = ""
        if self.earlier_divergences:
            again = (
                f" These are of a second run, at target_accept={RETRY_TARGET_ACCEPT}, as the first "
                f"had {self.earlier_divergences} divergences."
            )
        if self.thinning > 1:
            again += f" The chains ran {self.thinning} times as long, as they mixed slowly."
        return [
            f"{verdict}: largest R-hat {r_hat}, smallest bulk ESS {self.ess:,.0f} of "
            f"{self.chains * self.draws:,} draws, {self.divergences} divergences, "
            f"{self.failed_solves} failed solves{warmup}.{again}",
            *self.problems,
        ]

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(sentence, 96) for sentence in self.sentences)


def _judge(block: np.ndarray, level: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry's ESS and R-hat, and if that is too high, with a chance below any `level`."""
    values = np.ascontiguousarray(np.moveaxis(block, -1, 0))
    varies = np.ptp(values, axis=(1, 2)) > 1e-12 * np.abs(values).max(axis=(1, 2))
    ess, r_hat = np.full((2, len(values)), np.nan)
    with np.errstate(all="ignore"):
        if varies.any():
            ess[varies], r_hat[varies] = mixing(values[varies])
        if values.shape[1] == 1:
            r_hat[:] = np.nan
        high = r_hat > MAX_R_HAT
        if level is not None and high.any():
            high[high] = ~(chance_of_r_hat(values[high]) > level)
    return ess, r_hat, high


def near_their_priors(
    posterior: xr.Dataset, prior: xr.Dataset, links: Mapping[str, str], remedy: str
) -> list[Note]:
    """A note for each variable whose posterior is little narrower than its prior."""
    notes = []
    for name, link in links.items():
        scale = {"identity": np.asarray, "log": np.log, "logit": special.logit}[link]
        widths = []
        for group in (posterior, prior):
            ends = np.quantile(group[name].to_numpy(), [0.05, 0.95], axis=(0, 1))
            with np.errstate(divide="ignore", invalid="ignore"):
                widths.append(np.ravel(scale(ends[1]) - scale(ends[0])))
        free = widths[1] > 1e-9
        ratios = widths[0][free] / widths[1][free]
        wide = ratios > MAX_WIDTH_RATIO
        if wide.any():
            share = "" if wide.all() else f" for {wide.sum()} of its {wide.size} values"
            reason = (
                f"The posterior interval is {np.median(ratios[wide]):.0%} as wide as the prior's, "
                "so the estimate rests on the prior."
            )
            notes.append(undetermined([name], reason, remedy, share))
    return notes
