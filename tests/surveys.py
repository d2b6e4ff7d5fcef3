"""Small simulated occupancy surveys, and a plain likelihood to judge fits by."""

import numpy as np
import pandas as pd
from scipy.special import expit


def survey(sites=150, visits=3, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"site": np.repeat(np.arange(sites), visits), "visit": np.tile(np.arange(visits) + 1, sites)})
    table["x"], table["y"] = np.repeat(rng.normal(size=(2, sites)), visits, axis=1)
    table["g"] = np.repeat(rng.choice(["a", "b", "c"], sites), visits)
    table["w"] = rng.normal(size=len(table))
    present = np.repeat(rng.random(sites), visits) < expit(0.3 + 0.9 * table["x"])
    return table.assign(detected=(present & (rng.random(len(table)) < expit(0.2 + 0.6 * table["w"]))).astype(int))


def plain_loglik(table, psi, p):
    """`psi` and `p` have a value for each row."""
    y, site = table["detected"].to_numpy(), pd.factorize(table["site"])[0]
    present = np.bincount(site, np.log(np.where(y == 1, p, 1 - p)))
    psi = np.broadcast_to(psi, len(y))[np.unique(site, return_index=True)[1]]
    with np.errstate(divide="ignore"):
        return np.logaddexp(np.log(psi) + present, np.log((1 - psi) * (np.bincount(site, y) == 0))).sum()


def histories(**counts):
    """h101=3 is three sites with the history 101."""
    return pd.DataFrame({"history": [name[1:] for name in counts], "freq": list(counts.values())})
