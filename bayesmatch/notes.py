"""Notes: the sentences that go with a result, each with a code that programs can act on.

No code in this package decides anything from a note's wording.
"""

import json
import textwrap
from collections.abc import Iterable
from typing import Literal, Self

from bayesmatch.errors import SpecificationError, suggest

Severity = Literal["info", "caution", "warning"]
SEVERITIES: dict[str, Severity] = {
    # The result may be wrong.
    "not_converged": "warning",
    "misfit": "warning",
    "undetermined": "warning",
    "rival_mode": "warning",
    "no_market_error": "warning",
    "poor_coverage": "warning",
    "unreliable_elpd": "warning",
    "aliased": "warning",
    "approximation": "warning",
    "models_disagree": "warning",
    "suspect_data": "warning",
    # The result holds if something is granted.
    "assumed_response": "caution",
    "partly_assumed": "caution",
    "functional_form": "caution",
    "prior_influence": "caution",
    "small_sample": "caution",
    "assumption": "caution",
    # How the result was found, and what it leaves out.
    "method": "info",
    "equal_weights": "info",
    "overlap": "info",
    "omitted": "info",
    "unlisted": "info",
    "data": "info",
}
"""Every code, with its severity. Saved fits hold these codes, so none may be renamed."""
VERDICTS = ("not_converged", "undetermined", "misfit", "rival_mode", "no_market_error")
"""The codes of the notes that every result of a fit carries."""
RESPONSES = ("assumed_response", "partly_assumed")
"""The codes of the notes that say what a counterfactual rests on."""


class Note(str):
    """A remark on a result. It is a string, and every result has a list of them as ``.notes``.

    Programs should act on the code, since the wording may change in any release.

    Attributes
    ----------
    code : str
        The kind of remark, such as ``"misfit"``, ``"undetermined"`` or ``"not_converged"``.
    severity : {"info", "caution", "warning"}
        A warning says that the result may be wrong, and a caution that it rests on something.
    parameters : tuple of str
        The parameters that it is about, by their names in the posterior or in a summary.
    finding, advice : str
        The two parts of the text: what was found, and then any details and remedy.

    Examples
    --------
    >>> any(note.code == "misfit" for note in fit.notes)
    """

    code: str
    severity: Severity
    parameters: tuple[str, ...]
    finding: str
    advice: str

    def __new__(
        cls, finding: str, code: str = "method", advice: str = "", parameters: Iterable[str] = ()
    ) -> Self:
        if code not in SEVERITIES:
            raise SpecificationError(f"A note has the code {code!r}. {suggest(code, SEVERITIES)}")
        note = super().__new__(cls, f"{finding} {advice}".strip())
        note.code, note.severity, note.parameters = code, SEVERITIES[code], tuple(parameters)
        note.finding, note.advice = str(finding), str(advice)
        return note

    def prefixed(self, words: str) -> "Note":
        """The same note behind some words, such as the name of its model."""
        return Note(words + self.finding, self.code, self.advice, self.parameters)

    def without_advice(self) -> "Note":
        """The finding alone, as for a footnote."""
        return Note(self.finding, self.code, "", self.parameters)


def undetermined(parameters: Iterable[str], reason: str, advice: str, where: str = "") -> Note:
    """The note that the data do not determine these parameters, or some of their values."""
    names = list(parameters)
    listed = " and ".join(names) if len(names) <= 2 else ", ".join(names[:20])
    listed += f" and {len(names) - 20} more" if names[20:] else ""
    finding = f"{listed}: not determined by the data{where}."
    return Note(finding, "undetermined", f"{reason} {advice}".strip(), names)


def not_converged() -> Note:
    """The note on any result of a fit or an estimate that did not converge."""
    finding = "The fit did not converge, so these figures are not reliable."
    return Note(finding, "not_converged", "Its summary says why.")


def with_code(notes: Iterable[Note], *codes: str) -> list[Note]:
    """The notes that have any of these codes."""
    return [note for note in notes if note.code in codes]


def printed(notes: Iterable[str]) -> list[str]:
    """Each note as a wrapped paragraph."""
    return [textwrap.fill(f"Note: {note}", 96) for note in notes]


def to_json(notes: Iterable[Note]) -> str:
    """Notes as text that an attribute of a saved fit can hold."""
    fields = ("finding", "code", "advice", "parameters")
    return json.dumps([{field: getattr(note, field) for field in fields} for note in notes])


def from_json(text: str) -> list[Note]:
    """The inverse of `to_json`."""
    return [Note(**fields) for fields in json.loads(text)]
