"""Does the model fit the data, and do the priors drive the result?"""

import numpy as np
import pandas as pd

from bayesmatch.analysis.simulated.kinds import simulator_of
from bayesmatch.analysis.simulated.verdict import Check
from bayesmatch.compat import power_scaling, to_idata
from bayesmatch.fitting.arguments import Names, Seed, check_known, generator_of, read_names
from bayesmatch.models.fit import Fit, select_draws
from bayesmatch.native.threads import one_blas_thread
from bayesmatch.progress import showing
from bayesmatch.summaries import Summary, mirrored_rows, row_names

_SENSITIVE = 0.05  # the threshold of Kallioinen, Paananen, Bürkner and Vehtari (2024)


def check(
    fit: Fit, *, draws: int | None = 250, random_seed: Seed = 0, progressbar: bool = True
) -> Check:
    """Compare the data with samples simulated from the fit, one for each of `draws` a chain.

    A `Model` is checked in its table of households. An `AffinityModel` or a `WageModel` is checked
    in many small tables: of each pair of attributes in bins, of partners' gaps and ties, and of
    mean wages, against at least 400 samples. All allow for the survey's design. The result prints
    its verdict, which is also in ``.misfits`` and ``.p_value``. With `progressbar`, a long
    check shows the time left.
    """
    chosen, rng = select_draws(fit, draws), generator_of(random_seed)
    with showing(progressbar), one_blas_thread():
        return simulator_of(fit.model).check(fit.posterior, chosen, rng)


def prior_sensitivity(fit: Fit, var_names: Names | None = None) -> Summary:
    """How much each estimate moves when the prior, or the likelihood, is raised to a power.

    This is ArviZ's power scaling. Values above 0.05 count as sensitive. `var_names` are posterior
    variables, by default those that `Fit.summary` lists.
    """
    posterior, groups = select_draws(fit, None), fit.groups
    names = read_names(var_names) or fit.model.listed
    check_known(names, fit.model.variables, "The model estimates no variable")
    if not fit.model.has_unknowns:
        nothing = pd.DataFrame({"prior": 0.0, "likelihood": 0.0, "diagnosis": ""}, names)
        return Summary.of(nothing, ["The model has nothing to estimate, and so no prior."])
    total = groups["log_likelihood"].sum(
        [d for d in groups["log_likelihood"].dims if d not in ("chain", "draw")]
    )
    idata = to_idata(
        {"posterior": posterior[names], "log_prior": groups["log_prior"], "log_likelihood": total}
    )
    table = pd.DataFrame(index=[row for name in names for row in row_names(name, posterior[name])])
    for component in ("prior", "likelihood"):
        with np.errstate(all="ignore"):
            found = power_scaling(idata, component)
        table[component] = np.concatenate([np.ravel(found[name]) for name in names])
    table = table.drop(mirrored_rows(posterior[names]))
    table["diagnosis"] = np.select(
        [table["prior"] <= _SENSITIVE, table["likelihood"] > _SENSITIVE, table["likelihood"] >= 0],
        ["", "prior and data both matter", "the prior dominates"],
        "",
    )
    flagged = int((table["diagnosis"] != "").sum())
    heading = f"{flagged} of {len(table)} estimates are sensitive to the prior."
    if flagged:
        heading += " Fit again with other priors for them, and report how much changes."
    return Summary.of(table, [heading])
