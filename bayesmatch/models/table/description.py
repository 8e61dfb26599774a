"""A matching model in words: what printing it shows."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmatch.economics.family import GAP, SURPLUS, Parameter, is_fixed
from bayesmatch.notes import printed
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.predictors import Predictor

_LONGEST_KEY = 56  # characters, beyond which a key has a line to itself


def describe_model(
    title: str,
    parts: Mapping[str, Any],
    predictors: Mapping[Parameter, Predictor],
    scales: Sequence[Parameter],
    notes: Sequence[str],
    first_release: bool,
) -> str:
    """The specification, every resolved prior, the caveats, and what to call next.

    `scales` are both sides' taste parameters, if priors are in units of their mean.
    """
    lines, surplus = [title], predictors[SURPLUS]
    flexible = surplus.flexible if isinstance(surplus, FromFormula) else None
    if flexible:
        parts = {**parts, "surplus": flexible.written}
    for label, value in parts.items():
        shown = f"fixed array {np.shape(value)}" if is_fixed(value) and np.ndim(value) else value
        lines.append(f"  {label:9} {shown}")
        if label == "surplus" and flexible:
            meaning = f"where flexible() is {flexible.terms}"
            lines.append(
                textwrap.fill(meaning, 96, initial_indent=12 * " ", subsequent_indent=14 * " ")
            )
    lines += ["", "Priors"]
    rows = []
    for parameter, predictor in predictors.items():
        scaled = bool(scales) and parameter in (SURPLUS, GAP)
        units = "in units of the tastes" if scaled else "as written"
        rows += [(key, text.replace("as written", units)) for key, text in predictor.describe()]
    if not rows:
        lines[-2:] = ["", *printed(notes)]
        return "\n".join([*lines, "Next: model.mle() for its deviance, or model.fit()."])
    width = max((len(key) for key, _ in rows if len(key) <= _LONGEST_KEY), default=0)
    for key, text in rows:
        alone = [f"  {key}"] if len(key) > width else []
        lines += [*alone, f"  {'' if alone else key:{width}}  {text}"]
    legend = [
        f"The terms of {p.name} are on the {p.link} scale."
        for p, rule in predictors.items()
        if isinstance(rule, FromFormula) and p.link != "identity" and rule.estimated
    ]
    if any("standardised" in text for _, text in rows):
        legend.append(
            "A standardised prior is on the spread that each column adds across types, whatever "
            "its units."
        )
    if any(
        isinstance(rule, FromFormula) and rule.linear.is_weighted for rule in predictors.values()
    ):
        legend.append("In the surplus and the gap, it leaves out cells far from any couple.")
    if scales:
        unit = "the mean of the two dissimilarities that apply to a cell"
        if len(scales) == 2:
            unit = f"({scales[0].name} + {scales[1].name}) / 2"
        legend.append(f"Priors of the surplus and the gap are in units of {unit}.")
    if first_release:
        legend.append('These follow release 0.1. For today\'s, use replace(prior_rules="0.2").')
    lines += ["", textwrap.fill(" ".join([*legend, "Replace one with priors={key: prior}."]), 96)]
    lines += printed(notes)
    return "\n".join([*lines, "Next: fit = model.fit(), then fit.summary()."])
