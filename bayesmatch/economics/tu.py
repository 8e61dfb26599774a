"""Transferable utility."""

from dataclasses import dataclass

from bayesmatch.economics.frontier import Cells, Frontier


@dataclass(frozen=True, eq=False, repr=False)
class TU(Frontier, tag="TU"):
    """Transferable utility, Ψ(t, r) = t + r (Choo and Siow 2006).

    Only the joint surplus matters. A fixed gap is accepted and leaves the matching unchanged.
    """

    linear = True

    @property
    def transferable(self) -> bool:
        return True

    @staticmethod
    def distance(
        t: Cells, r: Cells, parameters: Cells, value: Cells, slope: Cells, sensitivity: Cells
    ) -> None:
        for cell in range(t.size):
            value[cell] = 0.5 * (t[cell] + r[cell])
            slope[cell] = 0.5
