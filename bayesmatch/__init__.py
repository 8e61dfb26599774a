"""Bayesian estimation of marriage-market matching models.

Public names load on first use, so reading data or asking the command for help does not wait
for PyMC.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
