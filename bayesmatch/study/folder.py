"""The output folder of a run. Whatever is under its usual name there belongs to the latest run."""

import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from bayesmatch._version import __version__
from bayesmatch.errors import StorageError
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.fit import Fit
from bayesmatch.models.loading import load
from bayesmatch.models.saving import replacing
from bayesmatch.reporting.sections import TABLES, Arguments
from bayesmatch.reporting.tables import write_csv

_MARK = "This folder holds the results of `bayesmatch run`, which replaces them at each run.\n"


class Folder:
    """The files that a run writes. Making one checks the folder, and changes nothing in it."""

    def __init__(self, path: Path) -> None:
        self.path, self.fits, self.outdated = path, path / "fits", path / "outdated"
        self.report, self.summary = path / "report.html", path / "summary.txt"
        self.tables = {name: path / "tables" / f"{name}.csv" for name in TABLES}
        self._mark = path / ".bayesmatch"
        self._derived = [self.report, self.summary, *self.tables.values()]
        if path.exists() and not path.is_dir():
            raise StorageError(f"{path} is a file. Give a folder for the results.")
        taken = [file for file in (*self._derived, *self.outdated.glob("*.nc")) if file.exists()]
        if taken and not self._mark.exists():
            raise StorageError(
                f"{taken[0]} would be overwritten, and no earlier run wrote it. Move it, or "
                "choose another folder for the results."
            )

    def clear(self) -> None:
        """Remove an earlier run's report and tables, and any file that it left half written."""
        for folder in (self.fits, self.path / "tables"):
            folder.mkdir(parents=True, exist_ok=True)
        self._mark.write_text(_MARK, encoding="utf-8")
        for file in self._derived:
            for leftover in (file, *file.parent.glob(f".{file.name}.*.partial")):
                leftover.unlink(missing_ok=True)
        for leftover in self.fits.glob(".*.nc.*.partial"):
            leftover.unlink()

    def fit_path(self, name: str) -> Path:
        """Where a model's fit is saved."""
        return self.fits / f"{name}.nc"

    def reuse(self, name: str, model: BayesianModel, settings: Arguments) -> Fit | str:
        """The saved fit of this very model, or else why there is none: "" if none was saved.

        A fit that no longer applies is set aside, from where it returns if a change is undone.
        """
        current = self.fit_path(name)
        found = _match(current, model, settings)
        if isinstance(found, Fit):
            return found
        earlier = self.outdated / current.name
        restored = _match(earlier, model, settings)
        if isinstance(restored, Fit):
            with replacing(current) as partial:
                earlier.replace(partial)
                self.set_aside(current)
            return restored
        self.set_aside(current)
        return found

    def set_aside(self, file: Path) -> None:
        """Move a saved fit, if it exists, to where it cannot pass for a current one."""
        if file.is_file():
            self.outdated.mkdir(exist_ok=True)
            file.replace(self.outdated / file.name)

    def write(self, page: str, summary: str, tables: Mapping[str, pd.DataFrame]) -> None:
        """Write the results. The report comes last, so a folder that has one is complete."""
        for name, table in tables.items():
            write_csv(table, self.tables[name])
        for path, text in ((self.summary, summary), (self.report, page)):
            with replacing(path) as partial:
                partial.write_text(text, encoding="utf-8")


def _match(path: Path, model: BayesianModel, settings: Arguments) -> Fit | str:
    """The fit in a file if fitting the model would repeat it, or else what differs."""
    if not path.is_file():
        return ""
    try:
        fit = load(path)
    except StorageError:
        return "its saved fit cannot be read"
    # Default priors are not part of a specification, and another release may have others.
    if json.loads(fit.posterior.attrs["versions"])["bayesmatch"] != __version__:
        return "its saved fit is from another version of bayesmatch"
    if not fit.model.data_to_dataset().identical(model.data_to_dataset()):
        return "the data changed"
    if type(fit.model) is not type(model) or fit.model.specification != model.specification:
        return "its specification changed"
    # The backend changes how the density is computed, and not the posterior.
    given = fit.settings | ({"tune": None} if fit.posterior.attrs.get("tune_was_chosen") else {})
    same = all(given.get(key) == settings[key] for key in settings.keys() - {"backend"})
    return fit if same else "its sampling settings changed"
