"""What data can say of the exponents of `CobbDouglas`."""

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.economics.cobb_douglas import CobbDouglas
from bayesmatch.economics.family import GAP, SURPLUS, Parameter
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.notes import Note, undetermined
from bayesmatch.terms.arrays import Array, Arrays
from bayesmatch.terms.basis import spans
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.function import FromFunction
from bayesmatch.terms.predictors import Predictor

WIDENED = (
    "The priors of the surplus's coefficients are shown at exponents of 0.5. They widen with the "
    "exponents, so that they favour neither large ones nor small ones."
)


class TypeEffectWidth:
    """A factor on the priors of a surplus with an effect for each type, given the exponents.

    The larger the exponents a and b, the less a type's effect moves its marriages, and so the wider
    is the range of effects that fits. A fixed prior would favour large exponents for that alone.
    The range's volume is det(I + D H), where H is the Hessian of the total of couples in the types'
    effects, and D has a over each type's single men and b over its single women. The priors' volume
    is made the same, and is unchanged at a = b = ½.
    """

    def __init__(self, market: Market, observed: np.ndarray, coefficients: int) -> None:
        counts = (market.couples, market.single_men, market.single_women)
        couples, *singles = (array[observed].sum(axis=0) for array in counts)
        roots = (np.concatenate(singles) + market.single_weight.min()) ** -0.5
        hessian = np.block(
            [[np.diag(couples.sum(axis=1)), couples], [couples.T, np.diag(couples.sum(axis=0))]]
        )
        values, vectors = np.linalg.eigh(roots[:, None] * hessian * roots)
        # Each eigenvalue is split between the sides, which is exact where a = b.
        of_men = np.sum(vectors[: len(couples)] ** 2, axis=0)
        values = np.maximum(values, 0.0)
        self._slopes = [values * share / (1 + values / 2) for share in (of_men, 1 - of_men)]
        self._level, self._mean = 1 / (1 + values / 2), np.full((1, values.size), 1 / coefficients)

    def __call__(self, xp: Arrays, men: Array, women: Array) -> Array:
        """The factor, shape (..., 1), for one exponent a side."""
        a, b = (xp.reshape(exponent, 3, (1,)) for exponent in (men, women))
        ratios = xp.data(self._level) + a * xp.data(self._slopes[0]) + b * xp.data(self._slopes[1])
        return xp.math.exp(xp.apply(self._mean, xp.math.log(ratios)))


def type_effect_width(
    market: Market, predictors: dict[Parameter, Predictor], observed: np.ndarray
) -> TypeEffectWidth | None:
    """That of a model with ``flexible()`` and one estimated exponent for a side, or else None."""
    surplus, rules = predictors[SURPLUS], [predictors.get(p) for p in CobbDouglas.parameters]
    if not (isinstance(surplus, FromFormula) and surplus.flexible and surplus.linear.has_defaults):
        return None
    if not any(rule and rule.estimated for rule in rules):
        return None
    for rule in filter(None, rules):
        varies = (
            rule.variables.get(rule.parameter.name)
            if rule.estimated
            else rule.evaluate({}).size > 1
        )
        if varies or isinstance(rule, FromFunction):
            return None
    has_type_effects = surplus.linear.block.size >= sum(market.shape[1:]) - 1
    return (
        TypeEffectWidth(market, observed, surplus.linear.block.size) if has_type_effects else None
    )


def check_exponents(
    market: Market, predictors: dict[Parameter, Predictor], observed: np.ndarray
) -> list[Note]:
    """Refuse what needs utilities, and name each exponent whose effect the surplus can mimic.

    An exponent multiplies the log singles of a type, so it acts as a term in that type would.
    """
    if market.transfers is not None or predictors[GAP].estimated:
        raise NotIdentifiedError(
            "CobbDouglas gives counts and no utilities, so it has no gap and predicts no "
            "transfers. Leave those out, or use bm.Logit()."
        )
    surplus = predictors[SURPLUS]
    if not (isinstance(surplus, FromFormula) and market.has_singles):
        return []
    linear, rng, notes = surplus.linear, np.random.default_rng(0), []
    columns = linear.basis.columns
    own = [linear.basis.names.index(name) for name in linear.own_names]
    kept = np.flatnonzero(observed).tolist()
    for parameter, types in zip(CobbDouglas.parameters, (market.men, market.women), strict=True):
        # Columns that give random values to the types can give them any.
        values = np.expand_dims(rng.normal(size=types.shape), -1 if parameter.level == "man" else 1)
        in_each = bool(own) and spans(columns.select(own), values[:1])
        if predictors[parameter].estimated and (
            in_each or spans(columns.in_markets(kept), values[kept])
        ):
            reason = (
                f"The surplus has a free effect for each type of {parameter.level} in each market, "
                "which can offset any exponent, so the posterior reflects the priors."
            )
            advice = "This needs markets that share those effects."
            notes.append(undetermined([parameter.name], reason, advice))
    return notes
