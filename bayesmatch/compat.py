"""Every difference between the two supported stacks.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0. Later Pythons have PyMC 6, PyTensor 3 and ArviZ 1.
"""

from typing import Any

from pytensor.graph.op import Op


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.pullback(inputs, outputs, cotangents)
