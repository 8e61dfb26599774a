"""What a report says about affinity fits."""

from collections.abc import Mapping

from bayesmatch.analysis.dimensions import affinity_model, compare_ranks, rank_test
from bayesmatch.analysis.saliency import saliency
from bayesmatch.models.fit import Fit
from bayesmatch.reporting import plot
from bayesmatch.reporting.document import Block, Section

GLOSSARY = (
    "A correlation is between an attribute of one partner and one of the other. The surplus from "
    "sorting is the mean surplus of couples, less its mean if they married at random. Counts are "
    "in the units of the input table."
)
_INDICES = (
    "An index is the sum of a side's standardised attributes times their loadings. Men who score "
    "high on one tend to marry women who score high on the same one."
)
_SHARED_INDICES = (
    "An index is the sum of a person's standardised attributes times their loadings. Partners tend "
    "to be alike in it if its eigenvalue is positive, and unlike if it is negative."
)


def illustrate(fit: Fit, name: str, section: Section) -> None:
    """Add the matrix, its indices and, where the prior leaves the rank free, its Wald tests."""
    model = affinity_model(fit, "This report")
    with section.attempt(f"The saliency analysis of {name}"):
        section.picture(
            plot.affinity(fit),
            "Red pairs of attributes attract each other, and blue pairs repel, with the other "
            "attributes held fixed.",
        )
        found = saliency(fit)
        shares = found.summary(None if model.same_sex else "share")
        section.say(" ".join(shares.heading))
        section.table(shares)
        section.say(*(f"Note: {note}" for note in shares.notes))
        everything = found.summary(list(map(str, found.draws)))
        section.file("saliency", everything.rename_axis("quantity"), model=name)
        section.picture(plot.saliency(found), _SHARED_INDICES if model.same_sex else _INDICES)
    if model.rank is None and not model.sparse:
        with section.attempt(f"The rank test of {name}"):
            table = rank_test(fit)
            section.say(*table.heading)
            section.findings += [Block("text", f"Under {name}: {text}") for text in table.heading]
            section.table(table)
            section.file("rank_tests", table, model=name)


def choose_rank(fits: Mapping[str, Fit], section: Section) -> None:
    """Say which rank to prefer, if these fits of one sample have several."""
    ranks = {name: affinity_model(fit, "This report").rank for name, fit in fits.items()}
    ranked = [fits[name] for name, rank in ranks.items() if rank]
    if len(set(ranks.values()) - {None}) == len(ranked) > 1:
        table = compare_ranks(ranked)
        section.conclude(*table.heading)
        section.say(*table.notes)
