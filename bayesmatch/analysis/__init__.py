"""Functions of a fit: outcomes, counterfactuals, comparison and checks."""
