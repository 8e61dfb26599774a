"""A table model's arguments to and from the plain data that `models.specification` describes."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from bayesmatch.economics.family import GAP, SURPLUS, Given, Parameter
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.tastes import Tastes
from bayesmatch.models.specification import (
    check_keys,
    decode,
    decode_family,
    decode_priors,
    encode,
)
from bayesmatch.models.table.transfers import TRANSFER_SD


def write_arguments(
    arguments: Mapping[str, Any], tastes: Tastes, values: Mapping[Parameter, Given]
) -> dict[str, Any]:
    """Every argument but the market, with each parameter as it is in `values`.

    `tastes` are the model's once resolved, since only those know all of their parameters.
    """
    found = {"surplus": values[SURPLUS], "gap": None if arguments["gap"] is None else values[GAP]}
    found["frontier"] = arguments["frontier"].with_values(values)
    as_written = tastes.with_values(values).arguments | arguments["heterogeneity"].descriptors
    found["heterogeneity"] = type(tastes)(**as_written)
    if TRANSFER_SD in values:
        found["transfer_sd"] = values[TRANSFER_SD]
    unchanged = ("priors", "margins", "hold_out", "prior_rules")
    return encode(found | {name: arguments[name] for name in unchanged})


def read_arguments(
    specification: Mapping[str, Any], known: Collection[str], where: str
) -> dict[str, Any]:
    """The inverse of `write_arguments`. Messages say that the specification came from `where`."""
    check_keys(specification, known, where)
    readers: dict[str, Any] = {
        "frontier": partial(decode_family, base=Frontier),
        "heterogeneity": partial(decode_family, base=Tastes),
        "priors": decode_priors,
    }
    return {
        key: readers.get(key, decode)(value, where=f"{where}.{key}")
        for key, value in specification.items()
    }
