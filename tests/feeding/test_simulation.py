import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import chisquare

import jaxeco as je
from jaxeco.feeding import simulate_populations, simulate_surveys

PREY = pd.DataFrame(
    {
        "prey": ["a", "b", "c"],
        "density": [10, 40, 5],
        "handling_time": [2.3, 0.4, 6],
        "attack_rate": [0.02, 0.01, 0.01],
    }
)


def stepwise(steps):
    """The exact chance of being on each prey, or searching, by stepping the Markov chain."""
    encounter, handling = (PREY["attack_rate"] * PREY["density"]).to_numpy(), PREY["handling_time"].to_numpy()
    lasts = (1 - np.abs(handling[:, None] - np.arange(8))).clip(0)  # prey by steps of feeding
    left = np.zeros_like(lasts)
    for _ in range(steps - 1):
        searching = 1 - left[:, 1:].sum()
        left = np.roll(left * (np.arange(8) > 0), -1, axis=1) + searching * encounter[:, None] * lasts
    return np.append(left[:, 1:].sum(1), 1 - left[:, 1:].sum())


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
@pytest.mark.parametrize("steps", [2, 4, 60])
def test_jumping_between_meals_is_the_stepwise_process(steps):
    counts = simulate_surveys(PREY, predators=20_001, burn_in=steps)["count"]
    assert chisquare(counts, 20_001 * stepwise(steps)).pvalue > 0.01


def test_split_steps_keep_the_odds():
    prey = PREY.assign(attack_rate=[0.2, 0.05, 0])
    counts = simulate_surveys(prey, predators=10_000, burn_in=60)["count"].to_numpy()
    odds = np.array([4.6, 0.8, 1])
    assert counts[2] == 0 and chisquare(counts[[0, 1, 3]], 10_000 * odds / odds.sum()).pvalue > 0.01
    assert simulate_surveys(PREY.assign(density=0), predators=7)["count"].tolist() == [0, 0, 0, 7]


def test_a_survey_depends_on_its_seed_and_number_alone():
    few, many = (simulate_surveys(PREY, predators=600, n=n, burn_in=40) for n in (2, 20))
    assert few.equals(many[: len(few)])
    assert many.query("prey == 'a'")["count"].nunique() > 10
    assert not few.equals(simulate_surveys(PREY, predators=600, n=2, burn_in=40, seed=1))


def test_accuracy_rises_with_survey_size_and_falls_with_richness():
    found = simulate_populations(predators=[150, 1000, 6000], richness=[4, 40], replicates=15)
    table = found.populations
    assert table["feeding"].mean() == pytest.approx(0.1, abs=0.015)
    accuracy = table.groupby(["richness", "predators"])["r_squared"].median().unstack()
    assert (np.diff(accuracy, axis=1) > 0).all() and (np.diff(accuracy, axis=0) < 0).all()
    assert accuracy.loc[4, 1000] > 0.85 and accuracy.loc[4, 6000] > 0.98
    assert accuracy.loc[40, 6000] == pytest.approx(0.75, abs=0.07)
    assert table["error"].corr(table["diet_seen"]) < -0.6
    last = found.prey.loc[len(table) - 1]
    assert table["r_squared"].iloc[-1] == pytest.approx(last["estimate"].corr(last["attack_rate"]) ** 2)
    figure = Figure()
    for kind, ax in zip(["r_squared", "error", "mu", "sigma"], figure.subplots(4), strict=True):
        assert found.plot(kind, ax=ax) is figure and ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.slow
def test_figures_2_1_and_2_2_at_full_size():
    table = simulate_populations().populations
    accuracy = table.groupby(pd.cut(table["predators"], [0, 100, 500, 2000, 5000, 7500]))["r_squared"].mean()
    assert accuracy.is_monotonic_increasing and accuracy.iloc[0] < 0.3 and accuracy.iloc[-1] > 0.85
    assert table["error"].corr(table["diet_seen"]) < -0.8


def test_generalists_are_less_saturated_than_specialists():
    found = simulate_populations(predators=10_000, richness=[1, 5], activity=[20, 100, 400], attack_rates="beta")
    prey = found.prey.join(found.populations)
    excess = (prey["mu"] - (1 - prey["feeding"]) ** 2).groupby(prey["richness"])
    assert excess.get_group(1).abs().max() < 0.02 and excess.get_group(5).mean() > 0.1


def test_bad_input():
    with pytest.warns(je.FitWarning, match="row 2.*burn-in"):
        simulate_surveys(PREY, predators=5, burn_in=20)
    with pytest.raises(je.DataError, match="one row"):
        simulate_surveys(PREY.assign(prey="a"), predators=5)
    with pytest.raises(je.DataError, match="Check the units"):
        simulate_surveys(PREY.assign(handling_time=0, density=1e9), predators=5)
    for arguments in (
        {"predators": 2.5},
        {"activity": 0.01},
        {"attack_rates": "normal"},
        {"replicates": 10**9},
    ):
        with pytest.raises(je.DataError):
            simulate_populations(**arguments)
