"""Bargaining frontiers and taste models, one family a file."""
