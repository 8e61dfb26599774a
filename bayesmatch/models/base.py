"""What a user can do with any model: fit it, maximise it, change it, or take it to PyMC."""

import inspect
import sys
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self
from weakref import WeakKeyDictionary

from bayesmatch.compat import pm, to_idata
from bayesmatch.errors import SpecificationError, suggest, warn
from bayesmatch.fitting.arguments import Seed
from bayesmatch.fitting.compilation import Backend
from bayesmatch.fitting.density import Density, build_graph
from bayesmatch.fitting.maximum_likelihood import maximise
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.fitting.protocol import GuideT, InputsT
from bayesmatch.fitting.sampling import Settings, check_backend, sample
from bayesmatch.fitting.tuning import tune
from bayesmatch.models.fit import Fit, warnings_of
from bayesmatch.models.interface import ModelInterface
from bayesmatch.native.cores import using_cores
from bayesmatch.progress import showing
from bayesmatch.terms.random_variables import FromRandomVariables
from bayesmatch.terms.tensors import Tensors

_NAMES_IN_PYMC = {
    *("couples", "single_men", "single_women", "households", "household", "sample_size"),
    *("transfers", "observed_market"),
}
_WHITENED: WeakKeyDictionary[ModelInterface, pm.Model] = WeakKeyDictionary()


class BayesianModel(ModelInterface[InputsT, GuideT]):
    """The base of `Model`, `AffinityModel` and `WageModel`.

    A subclass keeps each argument of its constructor as an attribute of the same name. An
    attribute is set once, so a model can be shared by fits and by threads.
    """

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(
                f"A model does not change once built. Use model.replace({name}=...) for a new one."
            )
        super().__setattr__(name, value)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def replace(self, **changes: Any) -> Self:
        """A new model with some of the constructor's arguments changed."""
        arguments = self._arguments
        if unknown := [name for name in changes if name not in arguments]:
            raise SpecificationError(
                f"The model has no argument {unknown[0]!r}. {suggest(unknown[0], arguments)}"
            )
        return type(self)(**arguments | changes)

    def __reduce__(self) -> tuple[Callable[[], Self], tuple[()]]:
        """A model travels as its arguments."""
        return partial(type(self), **self._arguments), ()

    def fit(
        self,
        draws: int = 1000,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        target_accept: float = 0.85,
        nuts_sampler: str = "nutpie",
        progressbar: bool = True,
        backend: Backend = "tape",
    ) -> Fit:
        """Sample the posterior with NUTS. The arguments are named as in ``pm.sample``.

        Parameters
        ----------
        draws, tune : int
            Draws kept from each chain, and warm-up draws before them. By default the warm-up is
            100 draws where the posterior is nearly normal, and up to 1,000 where it is not.
        chains, cores : int
            By default, as many chains run at once as there are cores. The draws do not depend
            on `cores`. With the default chains and draws, a hierarchical model that mixes slowly is
            run again for longer, and thinned.
        random_seed : int or Generator, optional
            The same seed gives the same draws. One is chosen and recorded if none is given.
        target_accept : float
            Raise it towards 1 to remove divergences, at some cost in time. At the default, a
            run with too many is repeated once at 0.99.
        nuts_sampler : {"nutpie", "pymc"}
        progressbar : bool
            Show progress and the diagnostics. A fit that did not converge warns in any case.
        backend : {"tape", "pytensor"}
            What runs the density: the package's instruction loop, which needs no compilation and
            is checked against PyTensor, or PyTensor's own compiled code.
        """
        settings = Settings.checked(
            draws, tune, chains, random_seed, target_accept, nuts_sampler, backend
        )
        fit = fit_quietly(self, settings, cores, progressbar)
        for message in warnings_of(fit, "This fit"):
            warn(message)
        return fit

    def mle(self, *, progressbar: bool = True, backend: Backend = "tape") -> PointEstimate:
        """The maximum likelihood estimate, with standard errors, AIC and BIC.

        Priors give the starting point and any bounds, and play no other part. The arguments are as
        in `fit`.
        """
        check_backend(backend)
        with showing(progressbar):
            return maximise(Density(self, backend))

    def to_pymc(self) -> pm.Model:
        """A new, ordinary PyMC model of the same prior and likelihood, to extend or intervene on.

        Its random variables have the priors, the parameters have their names in the posterior,
        and the equilibrium is computed from those. The data are the observed variable
        ``households``. It is not whitened, so it samples more slowly than `fit` does.

        It is the density that `fit` samples. Only `fit` goes on to allow for sampled margins and
        for the survey's design, so intervals here can be narrower.

        ``fit.idata`` has all of its free variables, so PyMC's predictive functions take that too.

        Examples
        --------
        >>> with model.to_pymc():
        ...     idata = pm.sample()
        >>> pm.sample_posterior_predictive(fit.idata, model=model.to_pymc())
        """
        if taken := sorted(_NAMES_IN_PYMC & self.variables.keys()):
            raise SpecificationError(f"to_pymc needs the name {taken[0]!r}. Rename that parameter.")
        with pm.Model(model=None) as graph:
            source = FromRandomVariables(self.dimensions)
            self.observe(Tensors(), self.build(source))
        return graph

    @abstractmethod
    def observe(self, xp: Tensors, inputs: InputsT) -> None:
        """Add the likelihood to the current PyMC model, as observed variables."""

    @property
    def pymc_model(self) -> pm.Model:
        """The PyMC model that `fit` samples, on which a plain ``pm.sample()`` is efficient too.

        Its one free variable, ``coordinates``, is whitened at the posterior mode, which is found
        on first use. The parameters are Deterministics, and the prior and the likelihood are
        Potentials. For predictive draws or terms of your own, use `to_pymc`.
        """
        if self not in _WHITENED:
            _WHITENED[self] = build_graph(self, tune(Density(self)), named=True)[0]
        return _WHITENED[self]


def fit_quietly(model: BayesianModel, settings: Settings, cores: int | None, progress: bool) -> Fit:
    """`BayesianModel.fit` without its warnings, which the caller gives."""
    fit = Fit(model, to_idata(sample(model, settings, cores, progress)))
    with showing(progress), using_cores(cores):
        diagnostics = fit.diagnostics
    if progress:
        print(diagnostics, file=sys.stderr, flush=True)
    return fit
