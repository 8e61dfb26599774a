"""Fits on disk: one netCDF file, with nothing pickled.

Format 3. The root has the attributes ``format``, ``format_version``, ``release`` (the version that
wrote the file), ``model`` (its `kind`) and ``specification`` (JSON, as in `specification`). The
group ``observed_data`` holds the data, and the other groups are those of ``fit.idata``. If that has
an ``observed_data`` of its own, for ArviZ's plots, it is kept as ``plotted_data``. The posterior's
attribute ``notes`` holds, as JSON, what sampling found. `migration` reads formats 1 and 2.
"""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from bayesmatch._version import __version__
from bayesmatch.errors import StorageError
from bayesmatch.models.interface import ModelInterface

FORMAT, FORMAT_VERSION = "bayesmatch fit", 3
DATA, PLOTTED_DATA = "observed_data", "plotted_data"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` if the block ends without an error."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save(
    model: ModelInterface, groups: Mapping[str, xr.Dataset], path: str | os.PathLike[str]
) -> None:
    """See `Fit.save`."""
    path = Path(path).expanduser()
    about = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "model": model.kind,
        "specification": json.dumps(model.specification),
    }
    groups = {PLOTTED_DATA if name == DATA else name: group for name, group in groups.items()}
    groups[DATA] = model.data_to_dataset()
    # Checksums, so that a damaged file is refused rather than read as other numbers.
    encoding = {
        f"/{group}": {
            name: {"fletcher32": True} for name, array in dataset.items() if _is_floats(array)
        }
        for group, dataset in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=about)} | groups)
    if not path.parent.is_dir():
        raise StorageError(f"Cannot save {path}: the folder {path.parent} does not exist. Make it.")
    try:
        with replacing(path) as partial:
            tree.to_netcdf(partial, engine="h5netcdf", encoding=encoding)
    except (OSError, RuntimeError) as error:
        raise StorageError(
            f"Cannot save {path}: {error}. Any earlier file there is untouched. Check that the "
            "folder can be written to and that the disk has room."
        ) from error


def _is_floats(array: xr.DataArray) -> bool:
    return array.dtype.kind == "f" and array.ndim > 0 and array.size > 0
