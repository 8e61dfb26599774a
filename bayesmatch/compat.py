"""Every difference between the two supported stacks.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0. Later Pythons have PyMC 6, PyTensor 3 and ArviZ 1.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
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


def loo(idata: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """ArviZ's LOO result, its pointwise values, and their Pareto shapes."""
    result = az.loo(idata, pointwise=True)
    values = result.elpd_i if DATATREE else result.loo_i
    return result, values.to_numpy(), result.pareto_k.to_numpy()


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """ArviZ's comparison of LOO results, unrounded, with one set of columns and signs."""
    table = az.compare(dict(results), **({"round_to": "none"} if DATATREE else {}))
    table = table.rename(columns={"elpd_loo": "elpd", "p_loo": "p"})
    table = table[["rank", "elpd", "se", "p", "elpd_diff", "dse", "weight"]].astype(float)
    return table.assign(rank=table["rank"].astype(int), elpd_diff=table.elpd - table.elpd.max())


def power_scaling(idata: Any, component: str) -> xr.Dataset:
    """ArviZ's sensitivity of each variable to a power of the "prior" or of the "likelihood"."""
    if DATATREE:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # inside ArviZ
            return az.psense(idata, group=component)
    return az.psens(idata, component=component)


def nutpie_model(callback: Any, keep: int, name: str, start: Callable[..., np.ndarray]) -> Any:
    """nutpie's model of one vector, around a log density that is already machine code.

    `callback` has a size, a function's address and its data's. `keep` is the address of the
    function that copies each draw. nutpie has no public constructor for this, and the fields of
    its class differ between the versions that the two stacks install.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    size = callback.size
    values = {
        "compiled_logp_func": SimpleNamespace(address=callback.function, owner=callback),
        "compiled_expand_func": SimpleNamespace(address=keep),
        "user_data": SimpleNamespace(ctypes=SimpleNamespace(data=callback.data)),
        "initial_point_func": start,
        "shape_info": ([name], [slice(size)], [(size,)]),
        "n_expanded": size,
        "_n_dim": size,
        "_shapes": {name: (size,)},
        "_coords": {},
        "dims": {},
    }
    fields = dataclasses.fields(CompiledPyMCModel)
    return CompiledPyMCModel(**{field.name: values.get(field.name) for field in fields})


def nutpie_sample(model: Any, **options: Any) -> tuple[dict[str, xr.Dataset], np.ndarray]:
    """The trace, and whether each transition, warm-up first, met a density that is not finite.

    That ends a trajectory as a divergence. The newer nutpie records the reason; the older one
    can only be seen to have no point at which the divergence ended.
    """
    import nutpie

    groups = groups_of(nutpie.sample(model, store_divergences=not DATATREE, **options))
    if not {"posterior", "warmup_sample_stats"} <= groups.keys():
        raise KeyboardInterrupt  # nutpie swallows it
    failed = [
        np.char.find(stats["divergence_message"].to_numpy().astype(str), "error code") >= 0
        if DATATREE
        else stats["diverging"].to_numpy() & np.isnan(stats["divergence_end"].to_numpy()[..., 0])
        for stats in (groups["warmup_sample_stats"], groups["sample_stats"])
    ]
    return groups, np.hstack(failed)
