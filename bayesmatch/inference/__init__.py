"""From a specification to a posterior: formulas, priors, the likelihood, sampling, storage."""
