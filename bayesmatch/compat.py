"""Every difference between the two supported stacks.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0. Later Pythons have PyMC 6, PyTensor 3 and ArviZ 1.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph.op import Op

with warnings.catch_warnings():
    # ArviZ 0 announces ArviZ 1 on import, once a day, so other modules take both from here.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az
    import pymc as pm

__all__ = ["az", "pm"]

DATATREE = int(az.__version__.split(".")[0]) >= 1


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.pullback(inputs, outputs, cotangents)


def to_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container of these groups."""
    return xr.DataTree.from_dict(dict(groups)) if DATATREE else az.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The inverse of `to_idata`."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def with_group(idata: Any, name: str, group: xr.Dataset) -> Any:
    """A new container, with this in the place of one of the groups."""
    return to_idata(groups_of(idata) | {name: group})


class Loo(NamedTuple):
    """ArviZ's LOO: `p` and `se` of the whole sample, and the elpd and Pareto shape of each part."""

    p: float
    elpd: np.ndarray
    pareto_k: np.ndarray
    se: float


def loo(idata: Any) -> Loo:
    """The result of ``az.loo``, under one set of names."""
    result = az.loo(idata, pointwise=True)
    p, elpd = (result.p, result.elpd_i) if DATATREE else (result.p_loo, result.loo_i)
    return Loo(float(p), elpd.to_numpy(), result.pareto_k.to_numpy(), float(result.se))


def power_scaling(idata: Any, component: str) -> xr.Dataset:
    """ArviZ's sensitivity of each variable to a power of the "prior" or of the "likelihood"."""
    if DATATREE:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # inside ArviZ
            return az.psense(idata, group=component)
    return az.psens(idata, component=component)
