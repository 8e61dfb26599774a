"""Run NUTS on a model, and gather what it returns into the groups of a fit."""

import json
import sys
import time
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.metadata import version
from numbers import Real
from typing import Self, get_args

import numpy as np
import xarray as xr

from bayesmatch import progress
from bayesmatch._version import __version__
from bayesmatch.compat import groups_of, pm
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import Seed, check_count, recorded_seed
from bayesmatch.fitting.compilation import VARIABLE, Backend, CompiledDensity
from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.density import Density, build_graph
from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.fitting.rescaling import margins_alone, rescale
from bayesmatch.fitting.retry import second_target, thinning
from bayesmatch.fitting.tuning import for_sampling, is_tuned, tune
from bayesmatch.fitting.verification import CHECKED_DRAWS, check_density, unused_parameters
from bayesmatch.fitting.warm_up import warm_up_length
from bayesmatch.native.cores import on_cores, using_cores
from bayesmatch.native.threads import one_blas_thread
from bayesmatch.notes import to_json
from bayesmatch.solver.ops import UNSUPPORTED
from bayesmatch.terms.arrays import Draws
from bayesmatch.terms.limits import check_draws

Groups = dict[str, xr.Dataset]
_LIBRARIES = ("pymc", "pytensor", "arviz", "nutpie", "numba", "numpy", "formulaic")
_PRIOR_DRAWS = 1000


@dataclass(frozen=True)
class Settings:
    """Everything besides the model that decides the draws. Without `tune`, the model decides it."""

    draws: int
    tune: int | None
    chains: int
    random_seed: int
    target_accept: float
    nuts_sampler: str
    backend: Backend

    @classmethod
    def checked(
        cls,
        draws: int,
        tune: int | None,
        chains: int,
        seed: Seed,
        target_accept: float,
        sampler: str,
        backend: Backend = "tape",
    ) -> Self:
        """Settings from a user's arguments, with a seed chosen if there is none."""
        check_count("draws", draws, 4)
        if tune is not None:
            check_count("tune", tune, 10)
        check_count("chains", chains, 1)
        check_backend(backend)
        if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
            raise SpecificationError(
                f"target_accept is {target_accept!r}. Give a number between 0 and 1, such as 0.95."
            )
        if sampler not in ("nutpie", "pymc"):
            raise SpecificationError(f"The sampler {sampler!r} is not supported. {UNSUPPORTED}")
        counts = int(draws), None if tune is None else int(tune), int(chains), recorded_seed(seed)
        return cls(*counts, float(target_accept), sampler, backend)


def check_backend(backend: object) -> None:
    """Refuse an unknown way of running the density."""
    if backend not in get_args(Backend):
        raise SpecificationError(f"backend is {backend!r}. Use 'tape' or 'pytensor'.")


@dataclass(frozen=True)
class Trace:
    """What a sampler returns.

    Attributes
    ----------
    groups : dict
        With the sampler's vector as the one variable of the posterior.
    log_density : ndarray, shape (chains, draws)
    failed : ndarray
        Whether each transition, warm-up first, met a failed solve.
    backend : str
        What ran the density, which after a fallback is not what was asked for.
    thinning : int
        The number of transitions for each draw that is kept.
    """

    groups: Groups
    log_density: np.ndarray
    failed: np.ndarray
    backend: Backend
    thinning: int = 1

    def thinned(self, step: int, draws: int) -> "Trace":
        """This many draws of each chain, at equal steps. No failed solve is lost between them."""
        kept, tune = slice(step - 1, None, step), self.failed.shape[1] - step * draws
        groups = {name: self.groups[name].isel(draw=kept) for name in ("posterior", "sample_stats")}
        failed = self.failed[:, tune:].reshape(len(self.failed), -1, step).any(axis=-1)
        failed = np.hstack([self.failed[:, :tune], failed])
        return Trace(groups, self.log_density[:, kept], failed, self.backend, step)


def sample(
    model: ProbabilityModel, settings: Settings, cores: int | None, progressbar: bool
) -> Groups:
    """The groups of a fit's ``idata``. See `Model.fit`."""

    def say(text: str) -> None:
        if progressbar:
            print(text, file=sys.stderr, flush=True)

    if cores is not None:
        check_count("cores", cores, 1)
    check_draws(model.dimensions, settings.chains * settings.draws, _PRIOR_DRAWS)
    if not model.has_unknowns:
        return _without_sampling(model, settings)
    density = Density(model, settings.backend)
    if not is_tuned(density):
        say("Compiling the model and finding its mode. The first fit on a machine takes longer.")
    with one_blas_thread(), using_cores(cores), progress.showing(progressbar):
        coordinates = for_sampling(model, tune(density))
        typical = np.random.default_rng(0).normal(size=(2, coordinates.size))
        compiled = density.compile(coordinates, check_at=typical)
        tune_was_chosen = settings.tune is None
        if tune_was_chosen:
            settings = replace(settings, tune=warm_up_length(compiled, coordinates.mode))
        say(f"Sampling {settings.chains} chains of {settings.draws:,} draws.")
        run = partial(_run_nutpie, compiled)
        if settings.nuts_sampler == "pymc":
            run = partial(_run_pymc, model, coordinates)
        trace, seconds = run(settings, cores, progressbar)
        earlier, careful = 0, settings
        diverging = trace.groups["sample_stats"]["diverging"].to_numpy()
        failed = trace.failed[:, -settings.draws :]
        if target := second_target(settings.target_accept, diverging, failed):
            earlier = int(diverging.sum())
            say(f"{earlier} draws diverged. Sampling again, at target_accept={target}.")
            careful = replace(settings, target_accept=target)
            trace, more = run(careful, cores, progressbar)
            seconds += more
        groups = _finish(model, coordinates, compiled, settings, trace)
        may_be_slow = coordinates.sds.any() and not failed.any()
        if may_be_slow and (step := thinning(groups["posterior"][list(model.variables)])) > 1:
            say(f"The chains mix slowly. Sampling {step} times as long, and thinning.")
            trace, more = run(replace(careful, draws=step * settings.draws), cores, progressbar)
            trace, seconds = trace.thinned(step, settings.draws), seconds + more
            groups = _finish(model, coordinates, compiled, settings, trace)
    groups["posterior"].attrs |= {
        "sampling_time": seconds,
        "tune_was_chosen": int(tune_was_chosen),
        "earlier_divergences": earlier,
    }
    return groups


def _finish(
    model: ProbabilityModel,
    coordinates: Coordinates,
    compiled: CompiledDensity,
    settings: Settings,
    trace: Trace,
) -> Groups:
    """The groups of one run, once its draws are checked and rescaled."""
    rows = _rows(trace, settings)
    few = np.linspace(0, len(rows) - 1, CHECKED_DRAWS).astype(int)
    check_density(model, coordinates, rows[few], trace.log_density.ravel()[few])
    draws, log_priors = coordinates.expand(model, rows)
    scored = draws if model.design_effect == 1 else _contracted(model, coordinates, rows)
    groups = _groups(model, settings, trace, scored, log_priors)
    unused = unused_parameters(model, {name: values[-1:] for name, values in draws.items()})
    penalty = 0.0
    if (error := model.sampling_error()) is not None:
        rng = np.random.default_rng([settings.random_seed, 1])
        walls = compiled if trace.failed.any() else None
        draws, penalty = rescale(model, error, coordinates, rows, rng, walls)
        groups["posterior"] = model.to_dataset(draws, settings.chains)
    groups["posterior"].attrs = {
        "design_penalty": penalty,
        "thinning": trace.thinning,
        "failed_solves_in_warmup": int(trace.failed[:, : -settings.draws].sum()),
        "notes": to_json([*unused, *coordinates.rivals]),
        **_provenance(replace(settings, backend=trace.backend)),
    }
    return groups


def _contracted(model: ProbabilityModel, coordinates: Coordinates, rows: np.ndarray) -> Draws:
    """The draws at which to score each household, if the likelihood had a design effect.

    Cross-validation takes the draws to be as tight as the pointwise likelihood makes them. So they
    are drawn in towards their mean, as if the posterior were raised to the power of that effect.
    """
    centre = rows.mean(axis=0)
    return coordinates.expand(model, centre + (rows - centre) / model.design_effect**0.5)[0]


def _provenance(settings: Settings) -> dict[str, str]:
    versions = {"bayesmatch": __version__} | {name: version(name) for name in _LIBRARIES}
    return {"settings": json.dumps(asdict(settings)), "versions": json.dumps(versions)}


def _without_sampling(model: ProbabilityModel, settings: Settings) -> Groups:
    """The fit of a model with no unknown, whose draws differ only in their margins."""
    rng, shape = np.random.default_rng(settings.random_seed), (settings.chains, settings.draws)
    draws, never = model.draw_prior(shape[0] * shape[1], rng), np.zeros(shape, bool)
    stats = xr.Dataset({"diverging": (("chain", "draw"), never)})
    trace = Trace({"sample_stats": stats}, np.zeros(shape), never, settings.backend)
    groups = _groups(model, settings, trace, draws, log_priors=draws)
    if (error := model.sampling_error()) is not None:
        groups["posterior"] = model.to_dataset(margins_alone(error, draws, rng), settings.chains)
    groups["posterior"].attrs = {
        "design_penalty": 0.0,
        "sampling_time": 0.0,
        "failed_solves_in_warmup": 0,
        "is_exact": 1,
        "notes": to_json([]),
        **_provenance(settings),
    }
    return groups


def _rows(trace: Trace, settings: Settings) -> np.ndarray:
    """The sampler's vectors, chain after chain."""
    vectors = trace.groups["posterior"][VARIABLE].to_numpy()
    if vectors.shape[:2] != (settings.chains, settings.draws) or np.isnan(vectors).any():
        raise KeyboardInterrupt  # both samplers swallow it and return what they have
    return vectors.reshape(-1, vectors.shape[-1])


def _groups(
    model: ProbabilityModel, settings: Settings, trace: Trace, draws: Draws, log_priors: Draws
) -> Groups:
    posterior, shape = model.to_dataset(draws, settings.chains), (settings.chains, settings.draws)
    dims = ("chain", "draw")
    coords = {dim: posterior[dim] for dim in dims}
    stats = {
        name: (dims, array.to_numpy())
        for name, array in trace.groups["sample_stats"].items()
        if array.dims == dims and array.dtype.kind in "biuf"
    }
    stats["failed_solve"] = (dims, trace.failed[:, -settings.draws :])
    batches = pointwise(model, draws).reshape(*shape, -1)
    prior = model.draw_prior(_PRIOR_DRAWS, np.random.default_rng(settings.random_seed))
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(stats, coords),
        "log_likelihood": xr.Dataset(
            {"households": ((*dims, "batch"), batches)},
            coords | {"batch": np.arange(batches.shape[-1])},
        ),
        "log_prior": xr.Dataset(
            {k: (dims, v.reshape(shape)) for k, v in log_priors.items()}, coords
        ),
        "prior": model.to_dataset(prior, 1),
    }


def pointwise(model: ProbabilityModel, draws: Draws) -> np.ndarray:
    """`ProbabilityModel.pointwise` of any number of draws."""

    def of_part(part: slice) -> np.ndarray:
        return model.pointwise({name: values[part] for name, values in draws.items()})

    model.prepare_pointwise()
    parts = list(model.chunks(len(next(iter(draws.values()))), light=True))
    return np.concatenate(list(on_cores(of_part, parts, "Computing the pointwise likelihood")))


def _run_nutpie(
    compiled: CompiledDensity, settings: Settings, cores: int | None, bar: bool
) -> tuple[Trace, float]:
    """The trace, and the seconds that sampling took."""
    started = time.perf_counter()
    groups, failed = compiled.sample(
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        seed=settings.random_seed,
        target_accept=settings.target_accept,
        progress_bar=bar,
    )
    trace = Trace(groups, groups["sample_stats"]["logp"].to_numpy(), failed, compiled.backend)
    return trace, time.perf_counter() - started


def _run_pymc(
    model: ProbabilityModel,
    coordinates: Coordinates,
    settings: Settings,
    cores: int | None,
    bar: bool,
) -> tuple[Trace, float]:
    """The same with PyMC's own NUTS, which always compiles the graph with PyTensor."""
    options = {name: value for name, value in asdict(settings).items() if name != "backend"}
    started = time.perf_counter()
    idata = pm.sample(
        **options,
        model=build_graph(model, coordinates)[0],
        cores=cores,
        progressbar=bar,
        discard_tuned_samples=False,
        compute_convergence_checks=False,
    )
    groups = groups_of(idata)
    errors = [groups[k]["max_energy_error"] for k in ("warmup_sample_stats", "sample_stats")]
    failed = ~np.isfinite(np.hstack(errors))
    trace = Trace(groups, groups["sample_stats"]["lp"].to_numpy(), failed, settings.backend)
    return trace, time.perf_counter() - started
