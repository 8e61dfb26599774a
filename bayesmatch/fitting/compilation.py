"""A PyMC model's log density and gradient, ready for the optimiser and for nutpie.

There are two backends. "tape" is the instruction loop, which compiles nothing for a new model.
"pytensor" uses only public interfaces, and takes over whenever the loop cannot be trusted.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, get_args

import numpy as np
from pytensor.compile import SharedVariable

from bayesmatch.compat import pm
from bayesmatch.errors import SpecificationError, suggest, warn
from bayesmatch.fitting import nutpie_calls
from bayesmatch.fitting.pytensor_density import PYTENSOR_LOCK, PyTensorDensity, Values
from bayesmatch.fitting.tape.check import disagreement
from bayesmatch.fitting.tape.lowering import Unsupported, lower
from bayesmatch.fitting.tape.program import Program

Backend = Literal["tape", "pytensor"]
VARIABLE = "coordinates"


class CompiledDensity:
    """A log density at fixed data, which threads may share. A `Compiler` makes it."""

    def __init__(
        self,
        graph: PyTensorDensity,
        values: Values,
        program: Program | None,
        fall_back: Callable[[str], None],
    ) -> None:
        self.size: int = graph.size
        self._graph, self._values, self._program = graph, values, program
        self._fall_back = fall_back

    @property
    def backend(self) -> Backend:
        """The backend that is really in use."""
        return "pytensor" if self._program is None else "tape"

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient; minus infinity and zeros if either is not finite."""
        if self._program is None:
            return self._graph.evaluate(self._values, point)
        return self._program(point)

    def sample(self, **options: object) -> nutpie_calls.Trace:
        """Run ``nutpie.sample`` with these options, from within two units of the origin."""
        if self._program is None:
            return self._sample_publicly(options)
        try:
            return nutpie_calls.sample(nutpie_calls.model_of(self._program, VARIABLE), **options)
        except Exception as error:
            cause = f"nutpie could not run it, and may have changed its interface ({error!r:.200})"
        # If the fault is in the options or in the model, this raises too, and nothing is blamed.
        trace = self._sample_publicly(options)
        self._program = None
        self._fall_back(cause)
        return trace

    def _sample_publicly(self, options: Mapping[str, object]) -> nutpie_calls.Trace:
        return nutpie_calls.sample(self._graph.for_nutpie(self._values), **options)


class Compiler:
    """Makes densities from a PyMC model with one free vector, `VARIABLE`, as its data change.

    Attributes
    ----------
    backend : str
        That of the next density. Once the loop has failed, it stays "pytensor".
    """

    def __init__(self, graph: pm.Model, backend: Backend) -> None:
        if backend not in get_args(Backend):
            raise SpecificationError(
                f"Unknown backend {backend!r}. {suggest(backend, get_args(Backend))}"
            )
        self.backend = backend
        self._graph = PyTensorDensity(graph)
        self._named: dict[str, SharedVariable | None] = {}

    def __call__(
        self, data: Mapping[str, np.ndarray], check_at: np.ndarray | None = None
    ) -> CompiledDensity:
        """The density at these data.

        Parameters
        ----------
        data : mapping
            New values for the shared variables of these names. Others have their current values.
        check_at : ndarray, shape (points, size), optional
            Where the loop must agree with PyTensor's own evaluation of the graph.
        """
        given = {self._variable(name, value): value for name, value in data.items()}
        values = {
            stand_in: np.array(shared.type.filter(given[shared]), order="C")
            if shared in given
            else shared.get_value()
            for shared, stand_in in self._graph.inputs.items()
        }
        program = self._checked_program(values, check_at) if self.backend == "tape" else None
        return CompiledDensity(self._graph, values, program, self._fall_back)

    def _variable(self, name: str, value: np.ndarray) -> SharedVariable | None:
        """The shared variable of this name. Of several, the one that held the first value given."""
        if name not in self._named:
            found = [shared for shared in self._graph.inputs if shared.name == name]
            if len(found) > 1:
                found = [x for x in found if np.array_equal(x.get_value(), value, equal_nan=True)]
                if len(found) != 1:
                    raise SpecificationError(
                        f"The model has several shared variables called {name!r}. Rename yours."
                    )
            self._named[name] = found[0] if found else None
        return self._named[name]

    def _checked_program(self, values: Values, check_at: np.ndarray | None) -> Program | None:
        graph = self._graph
        try:
            with PYTENSOR_LOCK:
                program = lower(graph.point, graph.value, graph.gradient, values)
        except Unsupported as error:
            self._fall_back(f"it lacks the operation {error}")
            return None
        except Exception as error:
            self._fall_back(f"its instructions could not be written ({error!r:.200})")
            return None
        for point in () if check_at is None else np.atleast_2d(check_at):
            if found := disagreement(program, partial(graph.evaluate, values), point):
                self._fall_back(f"{found}, which is a fault in bayesmatch: please report it")
                return None
        return program

    def _fall_back(self, cause: str) -> None:
        if self.backend == "tape":
            self.backend = "pytensor"
            warn(
                f"The instruction loop is not used for this model, because {cause}. PyTensor "
                "takes its place, which gives the same posterior but takes longer to start. Pass "
                'backend="pytensor" to choose that yourself, without this warning.'
            )
