"""The package's exceptions and its warning. Each message names a cause and a remedy."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe


class BayesmatchError(Exception):
    """Base of every error that bayesmatch raises on purpose."""


class DataError(BayesmatchError, ValueError):
    """The data cannot be read as a market."""


class SpecificationError(BayesmatchError, ValueError):
    """An argument, formula, prior or study file is not valid."""


class NotIdentifiedError(SpecificationError):
    """No amount of data of this kind could determine what was asked for."""


class ConvergenceError(BayesmatchError, RuntimeError):
    """An equilibrium or a maximum was not found."""


class StorageError(BayesmatchError, OSError):
    """A fit cannot be saved or loaded."""


class BayesmatchWarning(UserWarning):
    """A result was produced, but may mislead."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BayesmatchWarning, stacklevel=level)


def suggest(name: object, choices: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest choice, then the choices."""
    known = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    more = f" and {len(known) - 40} more" if len(known) > 40 else ""
    return f"{hint}Choose from: {', '.join(known[:40])}{more}."
