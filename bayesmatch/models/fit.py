"""A fitted model. Analyses are functions of a fit, so this class stays small."""

import json
import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from bayesmatch.compat import groups_of, with_group
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import Names, check_known, read_names, thinned
from bayesmatch.fitting.diagnostics import Diagnostics, near_their_priors
from bayesmatch.fitting.prior_shift import moved_by_priors
from bayesmatch.models.interface import ModelInterface
from bayesmatch.models.raw_variables import raw_variables
from bayesmatch.models.saving import save
from bayesmatch.native.threads import one_blas_thread
from bayesmatch.notes import Note, from_json, not_converged, with_code
from bayesmatch.progress import showing
from bayesmatch.summaries import SAMPLE_DIMS, Summary, describe
from bayesmatch.terms.arrays import Draws

_CHECKED_DRAWS = 200
_FLOATS_IN_A_CHUNK, _DRAWS_IN_A_CHUNK = 1_200_000, 250


class Fit:
    """Posterior draws, with the model that produced them.

    Attributes
    ----------
    model : Model, AffinityModel or WageModel
    """

    _idata: Any
    _raw_names: list[str] | None

    def __init__(self, model: ModelInterface, idata: Any) -> None:
        self.model, self.idata = model, idata

    @property
    def idata(self) -> Any:
        """The installed ArviZ's own container: a DataTree, or InferenceData.

        Its groups are ``posterior``, ``sample_stats``, ``log_likelihood``, ``log_prior`` and
        ``prior``. The posterior also has the free variables of ``model.to_pymc()`` whose names end
        in ``_raw``, which PyMC's own functions need. They are derived on first use.
        """
        if self._raw_names is None:
            posterior = self.posterior
            raw = raw_variables(self.model, posterior)
            self._idata = with_group(self._idata, "posterior", posterior.assign(raw))
            self._raw_names = list(raw)
        return self._idata

    @idata.setter
    def idata(self, idata: Any) -> None:
        self._idata = idata
        self._raw_names = None

    @property
    def groups(self) -> dict[str, xr.Dataset]:
        """The groups of `idata` as Datasets, without the variables that only PyMC needs."""
        groups = groups_of(self._idata)
        if self._raw_names:
            groups["posterior"] = groups["posterior"].drop_vars(self._raw_names, errors="ignore")
        return groups

    @property
    def posterior(self) -> xr.Dataset:
        """The posterior draws, as a Dataset on either ArviZ."""
        return self.groups["posterior"]

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `Model.fit` that repeat these draws, the seed among them."""
        return json.loads(self.posterior.attrs["settings"])

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS, divergences and failed solves. ``.converged`` is the verdict."""
        sampled = self.posterior[list(self.model.variables)]
        return Diagnostics.of(sampled, self.groups["sample_stats"])

    @property
    def notes(self) -> list[Note]:
        """All that the fit should be read with, with the warnings first."""
        notes = [*self._verdicts, *self._moved, *self.model.doubts(self.posterior)]
        return list(dict.fromkeys([*notes, *self.model.notes]))

    @property
    def _verdicts(self) -> list[Note]:
        failure = [] if self.diagnostics.converged else [not_converged()]
        known = with_code([*self._recorded, *self.model.notes], "rival_mode", "no_market_error")
        return [*failure, *self.undetermined, *self.misfit, *known]

    @property
    def undetermined(self) -> list[Note]:
        """A note for each of τ, the scales and their like that the data do not determine."""
        known = with_code([*self.model.notes, *self._recorded], "undetermined")
        named = {row.partition("[")[0] for note in known for row in note.parameters}
        named |= {f"{name}_{kind}" for name in named for kind in ("coefficients", "by_market")}
        rest = {name: link for name, link in self.model.watched.items() if name not in named}
        prior, remedy = self.groups["prior"], self.model.would_determine
        return known + near_their_priors(self.posterior, prior, rest, remedy)

    @property
    def _recorded(self) -> list[Note]:
        """What was found while sampling: parameters that do nothing, and any rival mode."""
        return from_json(self.posterior.attrs.get("notes", "[]"))

    @cached_property
    def misfit(self) -> list[Note]:
        """A note with the remedy, if a quick look finds that the model does not fit its data."""
        each_chain = max(_CHECKED_DRAWS // self.posterior.sizes["chain"], 1)
        chunks = (part for _, part in in_chunks(self.model, select_draws(self, each_chain)))
        with one_blas_thread():
            return self.model.misfit(chunks)

    @cached_property
    def _moved(self) -> list[Note]:
        """A note on the estimates that a prior has moved."""
        listed, log_prior = self.posterior[self.model.listed], self.groups["log_prior"]
        with one_blas_thread():
            return moved_by_priors(listed, log_prior, self.model.unlisted_rows)

    def summary(
        self,
        var_names: Names | None = None,
        *,
        prob: float = 0.9,
        progressbar: bool = True,
    ) -> Summary:
        """A DataFrame of estimates, which prints with the diagnostics and the caveats.

        Among those are a misfit to the data, and any estimate that a prior has moved.

        Parameters
        ----------
        var_names : str or list of str, optional
            Posterior variables to list. By default, all but the very long ones.
        prob : float
            The probability inside the equal-tailed interval.
        progressbar : bool
            Show a bar, with the time left, if the first look for a misfit takes more than a moment.
        """
        posterior, model = self.posterior, self.model
        with showing(progressbar):
            notes, diagnostics = self.notes, self.diagnostics
        names, hidden = read_names(var_names), []
        if names is None:
            names, hidden = model.listed, model.unlisted_rows
            long = [k for k in model.variables if k not in names and posterior[k][0, 0].size > 1]
            if model.unlisted_variables:
                long = [name for name in long if name not in model.unlisted_variables]
                long.append("the terms of flexible(), which fit.posterior names")
            if long:
                text = f"Too long to list, unless named in var_names: {', '.join(long)}."
                notes.append(Note(text, "unlisted"))
        check_known(names, model.variables | model.drawn_margins, "The posterior has no variable")
        mixing = diagnostics.table
        if margins := [name for name in names if name not in model.variables]:
            stats = self.groups["sample_stats"]
            mixing = pd.concat([mixing, Diagnostics.of(posterior[margins], stats).table])
        table = describe(posterior[names], prob).join(mixing).drop(hidden)
        heading = [*diagnostics.sentences, f"Intervals hold {prob:.0%}, with equal tails."]
        return Summary.of(table, heading, notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, the data and the specification to one netCDF file, for `bm.load`.

        A file already there is replaced only once the new one is whole.
        """
        save(self.model, self.groups, path)

    def __repr__(self) -> str:
        return repr(self.summary())


def warnings_of(fit: Fit, subject: str) -> list[str]:
    """What must be said of a new fit, which the messages name as `subject`."""
    unused = with_code(fit._recorded, "undetermined")
    found = [f"{subject} has parameters that do nothing. {note}" for note in unused]
    if not fit.diagnostics.converged:
        found.append(" ".join([f"{subject} is not reliable.", *fit.diagnostics.problems]))
    return found


def verdicts_of(fit: Fit) -> list[Note]:
    """The notes that any result of this fit carries."""
    return fit._verdicts


def select_draws(fit: Fit, draws: int | None) -> xr.Dataset:
    """The posterior, thinned evenly to this many draws a chain."""
    if not isinstance(fit, Fit):
        raise SpecificationError(
            f"This takes a fit, and was given a {type(fit).__name__}. Pass what model.fit() or "
            "bm.load() returned."
        )
    return thinned(fit.posterior, draws)


def in_chunks(model: ModelInterface, dataset: xr.Dataset) -> Iterator[tuple[slice, Draws]]:
    """The draws of a posterior or a prior, chain after chain, a few at a time.

    A chunk outweighs its share of Python, which runs on one core. Its size depends on the model
    alone, and so do the results.
    """
    count = dataset.sizes["chain"] * dataset.sizes["draw"]
    arrays = {}
    for name, dims in model.variables.items():
        array = dataset[name].transpose(*SAMPLE_DIMS, *dims).to_numpy()
        arrays[name] = array.reshape(count, *array.shape[2:])
    size = min(max(_FLOATS_IN_A_CHUNK // model.floats_per_draw, 1), _DRAWS_IN_A_CHUNK)
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        yield part, {name: array[part] for name, array in arrays.items()}
