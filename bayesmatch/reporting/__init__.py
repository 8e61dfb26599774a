"""Plots and the HTML report."""

from bayesmatch.reporting import plot

__all__ = ["plot"]
