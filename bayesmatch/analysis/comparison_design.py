"""What a survey's design adds to a comparison, where the batches that are left out do not show it.

Clusters are left out whole, and an affinity model's couples with their own weights, so both need
nothing. Otherwise a table's batches are households dealt at random, which vary as the likelihood
assumes. The standard errors then need their design effects, and the effective number of parameters
needs the design's, as in the AIC of Lumley and Scott (2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesmatch.analysis.solved.kinds import table_model
from bayesmatch.models.fit import Fit, in_chunks, select_draws
from bayesmatch.models.table.likelihood import Sample
from bayesmatch.models.table.model import Model
from bayesmatch.native.cores import on_cores
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import Draws

_DRAWS = 200


@dataclass(frozen=True)
class Correction:
    """The design's part in a comparison of some fits.

    Attributes
    ----------
    penalties : ndarray
        To add to each fit's effective number of parameters, and to take from its elpd.
    covariances : pair of ndarray, optional
        Of the fits' log likelihoods: under the design, and as the batches have it.
    """

    penalties: np.ndarray
    covariances: tuple[np.ndarray, np.ndarray] | None = None
    heading: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def widening(self, contrasts: np.ndarray) -> np.ndarray:
        """The root of the design effect of each row's sum of the fits' elpds."""
        if self.covariances is None:
            return np.ones(len(contrasts))
        design, assumed = (np.sum(contrasts @ V * contrasts, axis=1) for V in self.covariances)
        ratio = np.divide(design, assumed, out=np.ones(len(contrasts)), where=assumed > 0)
        return np.sqrt(np.maximum(ratio, 0.0))


def design_correction(fits: Sequence[Fit]) -> Correction:
    """The correction for these fits of one sample."""
    none, error = np.zeros(len(fits)), fits[0].model.sampling_error()
    if error is not None and error.units.kind == "clusters":
        return Correction(none, heading=["Whole clusters are left out."])
    samples = [fit.model.sample for fit in fits if isinstance(fit.model, Model)]
    sample = next((sample for sample in samples if sample.has_design), None)
    if sample is None:
        return Correction(none)
    scores = np.column_stack([_scores(fit, sample) for fit in fits])
    design, assumed = (
        units.covariance(scores, scores) for units in (sample.units, sample.assumed_units)
    )
    penalties = [fit.posterior.attrs.get("design_penalty") for fit in fits]
    if None not in penalties and all(np.allclose(s.own_rates, sample.own_rates) for s in samples):
        heading = "The errors and the numbers of parameters allow for the survey's design."
        return Correction(np.array(penalties, float), (design, assumed), [heading])
    note = Note(
        "Not every fit was made under this design, as when one was saved by an earlier version, so "
        "no fit's elpd or p allows for it.",
        "approximation",
        "That can favour the larger model. Read the data and fit each model again to correct them.",
    )
    heading = "The errors allow for the survey's design."
    return Correction(none, (design, assumed), [heading], [note])


def _scores(fit: Fit, sample: Sample) -> np.ndarray:
    """What a unit more in each entry of the table adds to the log likelihood, at a given size."""
    model, seen = table_model(fit.model), sample.counts > 0
    draws = select_draws(fit, max(_DRAWS // fit.posterior.sizes["chain"], 1))

    def total(chunk: Draws) -> np.ndarray:
        return sample.log_probabilities(*model.solve(model.inputs(chunk)))[:, seen].sum(axis=0)

    chunks, logs = [chunk for _, chunk in in_chunks(model, draws)], np.zeros(seen.shape)
    logs[seen] = sum(on_cores(total, chunks, "Allowing for the design"))
    logs /= draws.sizes["chain"] * draws.sizes["draw"]
    means = np.sum(sample.counts * logs, axis=1) / sample.sizes
    return np.where(seen, (logs - means[:, None]) * sample.rates, 0.0).ravel()
