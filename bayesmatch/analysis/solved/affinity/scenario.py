"""A scenario for an affinity model, as a change of its matrix or of its people."""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesmatch import expressions
from bayesmatch.analysis.arguments import ByType, check_known
from bayesmatch.analysis.solved.affinity.people import People
from bayesmatch.analysis.solved.affinity.same_sex import ONE_POPULATION
from bayesmatch.analysis.solved.scenario import ByEntry, Scenario, brief
from bayesmatch.economics.family import as_floats
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.models.affinity.entries import FreeEntries
from bayesmatch.models.affinity.model import MATRIX, AffinityModel
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import ARRAYS
from bayesmatch.terms.priors import is_key_of

Value = TypeVar("Value")
CHANGES = (
    "populations",
    "scale_men",
    "scale_women",
    "set_attributes",
    "scale_parameters",
    "shift_affinity",
)


def assumptions(scenario: Scenario, model: AffinityModel) -> list[Note]:
    """What the results of a scenario should be read with."""
    reweighted = scenario.changes.keys() & {"populations", "scale_men", "scale_women"}
    texts = [ONE_POPULATION] if model.same_sex else []
    if reweighted:
        who = "the population" if model.same_sex else "each side"
        texts.append(
            f"Everyone marries, so {who} is rescaled to the sample's number of couples: only "
            "its composition changes."
        )
    if model.likelihood == "gaussian" and (reweighted or scenario.set_attributes):
        texts.append("Correlations take the changed attributes to be Gaussian too.")
    return [Note(text, "assumption") for text in texts]


def entries_in_brief(value: object) -> str:
    """`brief`, which also applies within a mapping."""
    if not isinstance(value, Mapping):
        return brief(value)
    return "{" + ", ".join(f"{key}: {entries_in_brief(item)}" for key, item in value.items()) + "}"


def checked(given: Mapping[str, Value] | None, name: str, known: list[str]) -> Mapping[str, Value]:
    """The argument `name`, which must be a mapping with known keys."""
    if not isinstance(given, Mapping | None):
        raise SpecificationError(f"{name} must be a mapping, as in {{{known[0]!r}: 0.5}}.")
    check_known(given or (), known, f"{name} has")
    return given or {}


def with_others(own: People, others: People) -> tuple[People, People]:
    """Both sets of people in one table: with only the first present, and with only the second."""
    table = pd.concat([own.before, others.before], ignore_index=True)
    everyone = sparse.eye_array(len(table), format="csr")
    places = everyone[: len(own.before)], everyone[len(own.before) :]
    common = {"fitted": own.fitted, "before": table, "after": table}
    first, second = (
        dataclasses.replace(some, **common, by_batch=sparse.csr_array(some.by_batch @ place))
        for some, place in zip((own, others), places, strict=True)
    )
    return first, second


def changed(
    people: People, scale: ByType | None, name: str, changes: Mapping[str, ByType]
) -> People:
    """The people, scaled and with new attributes. Expressions see the old attributes."""
    table, by_batch = people.before, people.by_batch
    columns = {
        k: _by_person(v, table, f"set_attributes[{k!r}]") for k, v in changes.items() if k in table
    }
    if scale is not None:
        factor = _by_person(scale, table, name)
        if (factor < 0).any() or not factor @ people.shares > 0:
            raise SpecificationError(
                f"{name} is negative for someone, or leaves nobody. Give factors of 0 or more."
            )
        by_batch = sparse.csr_array(by_batch @ sparse.diags_array(factor))
    return dataclasses.replace(people, after=table.assign(**columns), by_batch=by_batch)


def _by_person(value: ByType, table: pd.DataFrame, name: str) -> np.ndarray:
    if isinstance(value, str):
        expressions.check_comparisons(expressions.parse(value, table), table, name)
        value = expressions.evaluate(value, table)
    values = as_floats(value, name)
    if values.shape not in ((), (len(table),)) or not np.isfinite(values).all():
        raise SpecificationError(
            f"{name} must be finite for everyone. Give a number, an expression in that side's "
            f"attributes, or an array over its {len(table):,} distinct people."
        )
    return np.broadcast_to(values, len(table))


def factors(given: Mapping[str, ByEntry], model: AffinityModel) -> np.ndarray | float:
    """The factor on each entry, from ``affinity`` and from keys such as ``affinity[x, y]``."""
    entries = [name for names in model.entries.names for name in names]
    found: np.ndarray | float = 1.0
    for key, value in given.items():
        entry = next((name for name in entries if is_key_of(key, "affinity", [name])), None)
        if entry is None:
            known = ["affinity", *(f"affinity[{name}]" for name in entries)]
            check_known([key], known, "scale_parameters has")
        by_entry: ByEntry = value if entry is None else {entry: value}  # type: ignore[dict-item]
        found = found * as_matrix(by_entry, 1, model, f"scale_parameters[{key!r}]")
    return found


def as_matrix(value: ByEntry | None, neutral: float, model: AffinityModel, name: str) -> np.ndarray:
    """A change of the affinity matrix, with `neutral` in the entries that it does not name."""
    shape = len(model.men), len(model.women)
    if isinstance(value, xr.DataArray) and set(value.dims) == set(MATRIX):
        value = value.transpose(*MATRIX).to_pandas()
    if isinstance(value, pd.DataFrame):
        value = value.stack().to_dict()
    if isinstance(value, Mapping):
        value = _from_entries(value, neutral, model.entries, name)
    matrix = as_floats(neutral if value is None else value, name)
    if matrix.shape not in ((), shape) or not np.isfinite(matrix).all():
        raise SpecificationError(
            f"{name} must be a finite number, a {shape[0]} by {shape[1]} matrix with a row for "
            f'each column in men, or entries, as in {{"{model.men[0]}, '
            f'{model.women[0]}": 0.5}}.'
        )
    if model.same_sex and not np.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-12):
        raise _not_symmetric(f"{name} is not symmetric")
    return matrix


def _from_entries(given: Mapping, neutral: float, entries: FreeEntries, name: str) -> np.ndarray:
    places = {text: k for k, names in enumerate(entries.names) for text in names}
    values: dict[int, np.ndarray] = {}
    for key, item in given.items():
        parts = key if isinstance(key, tuple) else str(key).split(",")
        text = ", ".join(str(part).strip() for part in parts)
        if text not in places:
            raise SpecificationError(f"{name} has the entry {key!r}. {suggest(text, places)}")
        value, place = as_floats(item, name), places[text]
        if entries.symmetric and place in values and not np.allclose(values[place], value):
            raise _not_symmetric(f"{name} has two values for the entry {key!r}")
        values[place] = value
    free = as_floats([values.get(k, neutral) for k in range(entries.size)], name)
    return entries.matrix(ARRAYS, free.reshape(entries.size))


def _not_symmetric(found: str) -> SpecificationError:
    return SpecificationError(
        f"{found}, but same-sex partners have no order. Give a symmetric matrix, or name an entry "
        "once, which changes it in both orders."
    )
