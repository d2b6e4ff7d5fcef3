import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.feeding import interaction_indices

PREDATORS = np.array([0, 0, 20, 20])


def estimates(**columns):
    return interaction_indices(pd.DataFrame(columns), n=20)["estimate"]


def test_paines_indices_at_equilibrium():
    alpha, r, m = 0.002, 0.3, 0.05
    logistic = estimates(predators=PREDATORS, prey_end=800 * (1 - alpha * PREDATORS / r))
    assert logistic["paine"] == pytest.approx(-alpha / r)
    open_coast = estimates(predators=PREDATORS, prey_end=7 / (m + alpha * PREDATORS))
    assert open_coast["paine_variant"] == pytest.approx(-alpha / m)


def test_dynamic_indices_after_a_ricker_step():
    end = 100 * np.exp((0.3 - 100 / 800 - 0.002 * PREDATORS) * 5)
    found = estimates(predators=PREDATORS, prey_end=end, prey_start=100, duration=5)
    assert found[["dynamic", "dynamic_growth"]].tolist() == pytest.approx([-0.002, -0.002])
    start, duration = np.array([50, 80, 300, 400]), np.array([4, 5, 6, 7])
    end = start * np.exp((0.3 - 0.002 * PREDATORS) * duration)
    found = estimates(predators=PREDATORS, prey_end=end, prey_start=start, duration=duration)
    assert found["dynamic_growth"] == pytest.approx(-0.002)


def test_the_type_two_extension_recovers_its_model():
    c, h, r, k = 0.004, 1.5, 0.3, 2000
    predators, start = np.tile(PREDATORS, 2), np.repeat([400, 120], 4)
    end = start * np.exp((r - start / k - c * predators / (1 + c * h * start)) * 5)
    found = estimates(predators=predators, prey_end=end, prey_start=start, duration=5, reduced=start < 400)
    assert found[["c", "ch", "r", "K", "rK"]].tolist() == pytest.approx([c, c * h, r, k, r * k])


def test_the_bootstrap_error_is_the_two_sample_one():
    end = np.random.default_rng(0).lognormal(5, 0.3, 10)
    cages = pd.DataFrame({"predators": np.repeat([0, 4], 5), "prey_end": end, "duration": 2})
    found = interaction_indices(pd.concat([cages.assign(site=site) for site in "AB"]), by="site", level=0.9)
    row, se = found.loc[("B", "dynamic")], np.sqrt(np.log(end).reshape(2, 5).var(1, ddof=1).sum() / 5) / 8
    assert row["se"] == pytest.approx(se, rel=0.03)
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.645 * se, rel=0.06)


def test_weak_designs_are_named():
    with pytest.warns(je.FitWarning, match="only one cage with predators"):
        assert interaction_indices(pd.DataFrame({"predators": [0, 0, 1], "prey_end": [3, 4, 5]}))["se"].isna().all()
    with pytest.warns(je.FitWarning, match="row 2.*no prey were left"):
        found = estimates(predators=PREDATORS, prey_end=[5, 6, 0, 2], duration=1)
    assert found.isna().to_dict() == {"paine": False, "paine_variant": False, "dynamic": True}
    with pytest.raises(je.DataError, match="no cage without predators"):
        estimates(predators=[1, 2], prey_end=[3, 4])
