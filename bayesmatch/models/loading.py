"""Read a saved fit, of any format version. `saving` describes the format."""

import json
import os
from pathlib import Path

import xarray as xr

from bayesmatch._version import __version__
from bayesmatch.compat import groups_of, to_idata
from bayesmatch.data.market import Market
from bayesmatch.errors import BayesmatchError, StorageError, warn
from bayesmatch.models.affinity.model import AffinityModel
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.fit import Fit
from bayesmatch.models.migration import (
    as_sampled,
    from_format_1,
    in_todays_batches,
    with_coded_notes,
)
from bayesmatch.models.saving import DATA, FORMAT, FORMAT_VERSION, PLOTTED_DATA
from bayesmatch.models.table.model import Model
from bayesmatch.models.wages.model import WageModel

MODELS: dict[str, type[BayesianModel]] = {
    cls.kind: cls for cls in (Model, AffinityModel, WageModel)
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, under either ArviZ. No code in the file is run."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise StorageError(f"There is no file {path}. Check the path.")
    foreign = f"{path} is not a bayesmatch fit. Load a file that fit.save() wrote."
    damaged = f"{path} is cut short or damaged ({{}}). Copy it again, or fit the model again."
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise StorageError(foreign if path.stat().st_size else damaged.format("it is empty"))
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            about = dict(tree.attrs)
            if about.get("format") != FORMAT:
                raise StorageError(foreign)
            if int(about["format_version"]) > FORMAT_VERSION or about["model"] not in MODELS:
                raise StorageError(
                    f"{path} has format version {about['format_version']}, from a newer release. "
                    f"This one ({__version__}) reads up to {FORMAT_VERSION}. Upgrade to open it."
                )
            groups = {name: group.drop_encoding() for name, group in groups_of(tree.load()).items()}
        kind = MODELS[about["model"]]
        data = kind.data_from_dataset(groups.pop(DATA))
        if PLOTTED_DATA in groups:
            groups[DATA] = groups.pop(PLOTTED_DATA)
        specification, misread = json.loads(about["specification"]), list[str]()
        if int(about["format_version"]) == 1:
            specification = from_format_1(specification, kind.kind)
        if int(about["format_version"]) < 3:
            groups["posterior"].attrs = with_coded_notes(groups["posterior"].attrs)
        release = json.loads(groups["posterior"].attrs["versions"])["bayesmatch"]
        if isinstance(data, Market) and release.startswith("0.1."):
            specification, misread = as_sampled(specification, data)
        model = kind.from_specification(data, specification, str(path))
        if absent := model.variables.keys() - groups["posterior"].keys():
            raise KeyError(*absent)
    except StorageError:
        raise
    except BayesmatchError as error:
        raise StorageError(f"The model saved in {path} cannot be rebuilt. {error}") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise StorageError(damaged.format(repr(error)[:120])) from error
    for message in misread:
        warn(message)
    if isinstance(model, Model) and release.startswith("0.1.") and model.sample.is_shuffled:
        groups["log_likelihood"] = in_todays_batches(model, groups)
    return Fit(model, to_idata(groups))
