"""Look for other modes than the one that was found.

Taste scales that vary by type can give the posterior several modes: a slope in the scale and a
slope in the surplus can stand in for each other. Chains start near one mode, so R-hat cannot tell.
The highest is sampled. A lower one that predicts as well is reported, since only the priors then
choose between the two.
"""

import numpy as np

from bayesmatch.fitting.coordinates import Coordinates
from bayesmatch.fitting.mode import LogDensity, Mode, find_mode
from bayesmatch.fitting.protocol import ProbabilityModel
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import ARRAYS, Draws
from bayesmatch.terms.sources import FromPrior
from bayesmatch.terms.unknowns import Independent

SEARCHES = 6
_SCREENED = 48
_CLEARLY_HIGHER = 0.5  # in the log density
_APART = 4.0  # posterior standard deviations, beyond which the draws do not reach a mode


def other_modes(
    model: ProbabilityModel, coordinates: Coordinates, function: LogDensity, found: Mode
) -> list[Mode]:
    """The modes nearest a few promising draws from the prior, other than this one, highest first.

    Only the model's `multimodal` blocks are drawn. The rest follow them, as the guide suggests.
    """
    prior = FromPrior(np.random.default_rng(0), _SCREENED)
    blocks = [b for b in coordinates.slices if isinstance(b, Independent)]
    drawn = {block: prior.independent(block) for block in blocks if block.name in model.multimodal}
    if not drawn:
        return []
    _, at_mode = coordinates.read(model, ARRAYS, found.point)
    sds = {block: values for block, values in at_mode.values.items() if block.is_sd}
    starts = [
        coordinates.locate(model, sds | {block: values[k] for block, values in drawn.items()})
        for k in range(_SCREENED)
    ]
    heights = np.array([function(start)[0] for start in starts])
    places = np.r_[tuple(coordinates.slices[block] for block in drawn)]
    widths = np.linalg.norm(found.root[places], axis=1)
    modes = [found]
    for k in (k for k in np.argsort(-heights)[:SEARCHES] if np.isfinite(heights[k])):
        mode = find_mode(function, starts[k], coordinates.dense, rough=True, guess=found.root)
        distances = (np.abs(mode.point - other.point)[places] / widths for other in modes)
        is_new = all(distance.max() > _APART for distance in distances)
        if mode.converged and (is_new or is_higher(mode, max(modes, key=_height))):
            modes.append(mode)
    return sorted(modes[1:], key=_height, reverse=True)


def _height(mode: Mode) -> float:
    return mode.value


def is_higher(one: Mode, other: Mode) -> bool:
    """Whether a mode is clearly the higher of the two."""
    return one.value > other.value + _CLEARLY_HIGHER


def note_rival(
    model: ProbabilityModel, coordinates: Coordinates, main: Mode, others: list[Mode]
) -> list[Note]:
    """A note on the highest of the other modes that predicts about as well as the main one."""
    if not others:
        return []
    here, elpd = _predictions(model, coordinates, main)
    for mode in others:
        there, its_elpd = _predictions(model, coordinates, mode)
        shortfall = elpd - its_elpd
        if shortfall.sum() <= max(2 * np.sqrt(shortfall.size * shortfall.var()), 4):
            names = [name for name in model.watched if name in here]
            estimates = "; ".join(
                f"{name} is {_spelled(there[name])}, against {_spelled(here[name])}"
                for name in names
            )
            finding = (
                "The posterior has another mode, which predicts about as well and which the draws "
                f"leave out. There {estimates}."
            )
            advice = (
                "Only the priors choose between the two, so a counterfactual could be far off. Add "
                "markets with different sex ratios, or give each side a single scale."
            )
            return [Note(finding, "rival_mode", advice, names)]
    return []


def _predictions(
    model: ProbabilityModel, coordinates: Coordinates, mode: Mode
) -> tuple[Draws, np.ndarray]:
    """The variables at a mode, and each batch's elpd up to a constant, as in Akaike's criterion."""
    _, source = coordinates.read(model, ARRAYS, mode.point)
    point = {name: values[None] for name, values in source.variables.items()}
    parameters = sum(np.sum(1 - (scale / sd) ** 2) for sd, scale in source.spreads.values())
    batches = model.pointwise(point)[0]
    return point, batches - model.design_effect * parameters / batches.size


def _spelled(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (values.min(), values.max())))
