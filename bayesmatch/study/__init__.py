"""Study files: data, models and counterfactuals in one TOML file, and the run that reports them."""
