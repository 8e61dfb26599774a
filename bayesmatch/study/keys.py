"""Checks of a study file's keys and values, whose messages say where the mistake is."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayesmatch.errors import BayesmatchError, SpecificationError
from bayesmatch.models.specification import check_keys, decode_priors, encode
from bayesmatch.reporting.sections import Arguments
from bayesmatch.terms.consumption import consumption_surplus

Table = Mapping[str, Any]
"""A table of a study file, whose values may be of any TOML type until they are checked."""
_NAME = re.compile(r"\w[\w-]{0,49}")
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # Windows's, in any folder


@contextmanager
def located(where: str) -> Iterator[None]:
    """Add the table's name to the errors raised inside, unless they have it."""
    try:
        yield
    except BayesmatchError as error:
        if where in str(error):
            raise
        raise type(error)(f"In [{where}]: {error}") from error
    except (TypeError, ValueError) as error:
        # TOML can put a date, a list or a table where the library checks only for wrong numbers.
        raise SpecificationError(
            f"In [{where}]: a value has the wrong form ({error}). Compare the table with "
            "docs/studies.md."
        ) from error


def keywords(function: Callable[..., object]) -> Arguments:
    """A function's optional arguments, with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def analysis_keys(analysis: Callable[..., object]) -> list[str]:
    """The keys of a table that calls this analysis. The command decides on progress bars."""
    return [key for key in keywords(analysis) if key != "progressbar"]


def named_tables(value: object, where: str) -> dict[str, dict[str, Any]]:
    """The tables ``[where.NAME]``, whose names must be safe as the names of files."""
    if not isinstance(value, Mapping):
        raise SpecificationError(f"{where} must hold named tables, each headed [{where}.NAME].")
    seen: dict[str, str] = {}
    for name, table in value.items():
        if not isinstance(table, Mapping):
            raise SpecificationError(
                f"The key {name!r} is directly under [{where}]. Head its table with a name, as in "
                f"[{where}.first]."
            )
        if not _NAME.fullmatch(name) or _DEVICES.fullmatch(name):
            raise SpecificationError(
                f"{name!r} cannot be a name in [{where}], since names must suit files on any "
                "system. Use up to 50 letters, digits, _ and -, as in etu_by_age."
            )
        if seen.setdefault(name.casefold(), name) != name:
            raise SpecificationError(
                f"{seen[name.casefold()]!r} and {name!r} in [{where}] differ only in case, which "
                "some file systems ignore. Rename one."
            )
    return {name: dict(table) for name, table in value.items()}


def expanded(model: Table, where: str) -> Table:
    """A model's table, with ``surplus = { consumption = ... }`` written out as its function."""
    surplus = model.get("surplus")
    if not isinstance(surplus, Mapping) or "consumption" not in surplus:
        return dict(model)
    check_keys(surplus, ("consumption", "priors"), f"{where}.surplus")
    priors = decode_priors(surplus.get("priors"), f"{where}.surplus.priors")
    return {**model, "surplus": encode(consumption_surplus(surplus["consumption"], **priors))}


def texts(value: str | list[str], name: str) -> list[str]:
    """One text or a list of them, as a list without repeats."""
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, str) for item in items):
        raise SpecificationError(f"{name} is {value!r}. Give text in quotes, or a list of such.")
    return list(dict.fromkeys(items))
