"""The sizes past which a model cannot be held in memory, checked before it is built."""

from bayesmatch.errors import SpecificationError

MAX_COEFFICIENTS = 8_000
"""Whitening holds several matrices of their square, each of 0.5 GB at this limit."""
MAX_ENTRIES = 100_000_000
"""Of one formula's columns as they are held, which is 0.8 GB."""

FEWER_COEFFICIENTS = (
    "Use fewer terms or levels, as with I(man_x // 10), or a spline such as bs(man_x, df=5). For a "
    "value in every cell, add cells() to the surplus."
)


def check_coefficients(count: float, subject: str, remedy: str = FEWER_COEFFICIENTS) -> None:
    """Refuse more coefficients than can be estimated jointly. `subject` reads on into the count."""
    if count > MAX_COEFFICIENTS:
        raise SpecificationError(
            f"{subject} {spell_count(count)} coefficients, and at most {MAX_COEFFICIENTS:,} can be "
            f"estimated together. {remedy}"
        )


def check_entries(entries: float, subject: str, remedy: str) -> None:
    """Refuse columns that would not fit in memory. `subject` names them."""
    if entries > MAX_ENTRIES:
        raise SpecificationError(
            f"{subject} would hold {spell_count(entries)} numbers, and the limit is {MAX_ENTRIES:,}, "
            f"or {8e-9 * MAX_ENTRIES:.1f} GB. {remedy}"
        )


def spell_count(count: float) -> str:
    """A count, however large."""
    return f"{count:,.0f}" if count < 1e15 else "more than 10¹⁵"
