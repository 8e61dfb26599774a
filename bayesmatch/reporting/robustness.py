"""What a report says about a counterfactual under assumptions that no model in the study makes."""

from collections.abc import Mapping

import pandas as pd

from bayesmatch.analysis.robustness import Assumptions, anchored_under, tabulate
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.notes import with_code
from bayesmatch.reporting import plot, words
from bayesmatch.reporting.document import Block, Section, picture
from bayesmatch.reporting.sections import Arguments, with_draws

_MOST_OUTCOMES = 2  # in the findings


def add_robustness(
    name: str,
    estimates: Mapping[str, Source],
    leader: str,
    assumptions: Assumptions | bool,
    scenario: Arguments,
    section: Section,
) -> None:
    """Add the change in couples under each model, and under assumptions on the leader's table."""
    own = None if isinstance(assumptions, bool) else assumptions
    anchors = anchored_under(estimates[leader], own)
    anchors = {f"{k} (assumed)" if k in estimates else k: one for k, one in anchors.items()}
    arguments = {**with_draws(scenario, estimates[leader]), "by": (), "var_names": "couples"}
    defaults = dict.fromkeys(anchors if own is None else (), leader)
    result = tabulate({**estimates, **anchors}, defaults, **arguments)
    table = pd.DataFrame(result).reset_index()
    if "outcome" not in table:
        table.insert(1, "outcome", result.outcomes[0])
    section.file("robustness", table, counterfactual=name)

    by_outcome = table.set_index("outcome")
    cells = by_outcome[["assumption"]].assign(cell=words.intervals(by_outcome, "change"))
    cells = cells.pivot(columns="assumption", values="cell").loc[
        result.outcomes, list(result.models)
    ]
    cells = cells.rename(index=lambda row: words.quantity(row, change=True)).T
    assumed = cells.loc[[row for row in cells.index if row in anchors]].rename_axis(
        index="Assumption", columns=None
    )
    about = f"Each assumption below fits the table of {leader} exactly. None is an estimate."
    section.say(about, *(f"Note: {note}" for note in with_code(result.notes, "omitted")))
    section.words(assumed)
    section.findings += [Block("text", about), Block("words", assumed.iloc[:, :_MOST_OUTCOMES])]
    caption = "Bars show the error within one row. The spread between rows is a further doubt."
    section.picture(plot.robustness(result), caption)
    if len(result.outcomes) == 1:
        section.cover = picture(plot.robustness(result), caption)
