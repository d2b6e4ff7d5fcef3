from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import brentq
from scipy.stats import norm

import jaxeco as je
from jaxeco.dynamics import stability_probability

PREY = pd.DataFrame(
    {"prey": ["mussel", "barnacle"], "density": [4771.44, 1e5], "handling_time": [1.341, 0.1611 / 0.2722]}
)
SITE = {"focal": "mussel", "predator": 42.97, "immigration": 4.621e-2, "self_limitation": 2.75e-8}
DRAWS = pd.DataFrame({"mussel": np.random.default_rng(0).lognormal(np.log(3e-5), 0.4, 4000), "barnacle": 2.722e-6})


def run(draws=DRAWS, prey=PREY, **changes):
    return stability_probability(draws, prey, **SITE | changes)


def test_the_probability_is_the_mass_below_the_critical_attack_rate():
    def trace(c, n=4771.44, h=1.341):  # with the growth rate calibrated away
        return -4.621e-2 / n - 2.75e-8 * n + 42.97 * c**2 * h * n / (1.1611 + c * h * n) ** 2

    critical, found = brentq(trace, 1e-6, 1e-3, xtol=1e-18), run()
    assert found.probability == (DRAWS["mussel"] < critical).mean()
    assert found.se == pytest.approx(np.sqrt(found.probability * (1 - found.probability) / 4000))
    lower, upper = found.regimes.loc["stable", ["lower", "upper"]]
    assert 0.1 < lower < norm.cdf(np.log(critical / 3e-5) / 0.4) < upper < 0.9
    assert found.regimes["estimate"].sum() == pytest.approx(1)
    assert found.regimes.loc["predator extinct", "upper"] == pytest.approx(3.84 / 4003.84, rel=1e-3)
    assert "4,000 draws" in repr(found)


def test_table_5_1_as_one_draw():
    draw = DRAWS[:1].assign(mussel=1.574e-5)
    assert run(draw).draws.loc[0, ["death", "growth"]].tolist() == pytest.approx([0.06881, 6.575e-4], rel=1e-4)
    assert (run(draw).probability, run(draw, specialist=True).probability) == (1, 0)


def test_every_form_of_draws_gives_the_same_answer(tmp_path):
    labelled = DRAWS.rename(columns="attack_rate[prey={}]".format).assign(**{"mu[prey=mussel]": 0.9})
    by_survey = pd.concat(
        [
            DRAWS.add_prefix("attack_rate[survey=A, prey="),
            2 * DRAWS.add_prefix("attack_rate[survey=B, prey="),
        ],
        axis=1,
    )
    array = xr.DataArray(DRAWS.to_numpy().reshape(4, -1, 2), {"prey": list(DRAWS)}, ("chain", "draw", "prey"))
    DRAWS.rename_axis("draw").to_csv(tmp_path / "draws.csv")
    forms = [
        labelled,
        SimpleNamespace(estimates=lambda: labelled),
        array.T,
    ]
    found = [run(form, PREY[::-1]) for form in [*forms, tmp_path / "draws.csv"]]
    surveys = pd.concat([PREY.assign(survey="A"), PREY.assign(survey="B", density=1)])
    found.append(run(by_survey.add_suffix("]"), surveys, survey="A"))
    assert {one.probability for one in found} == {run().probability}


def test_correlated_draws_have_a_larger_error():
    sticky = np.repeat(DRAWS.to_numpy()[:400], 10, axis=0)
    array = xr.DataArray(sticky.reshape(4, -1, 2), {"prey": list(DRAWS)}, ("chain", "draw", "prey"))
    assert run(array).se == pytest.approx(run(DRAWS[:400]).se, rel=0.25)


def test_rich_alternative_prey_free_the_predator():
    found = run(prey=PREY.assign(weight=[1, 5], efficiency=[0.2, 0.4]))
    assert found.draws["other_intake"].to_numpy() == pytest.approx(2.722)
    assert found.regimes.loc["predator unbounded", "estimate"] == 1


def test_no_draw_or_prey_is_lost_unreported():
    draws = DRAWS[:4].assign(mussel=[1e-5, np.nan, 0, 1e-5], limpet=0.0)
    with pytest.warns(je.DataWarning, match="left out: 1"):
        found = run(draws, predator=[40, 41, 42, 43])
    assert found.regimes.loc[["stable", "focal prey not eaten"], "estimate"].tolist() == [2 / 3, 1 / 3]
    with pytest.warns(je.DataWarning, match="'barnacle' had no attack rates"):
        run(DRAWS[["mussel"]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prey": PREY[:1]}, "no density for 'barnacle'"),
        ({"prey": PREY.assign(handling_time=[1, None])}, "no handling_time for 'barnacle'"),
        ({"prey": PREY.assign(survey=["A", "B"])}, "survey="),
        ({"draws": DRAWS.assign(barnacle=np.nan)}, "missing for 'barnacle'"),
        ({"draws": pd.DataFrame({"estimate": [1], "se": [1]})}, "bootstrap"),
        ({"draws": -DRAWS}, "0 or more"),
        ({"focal": "kelp"}, "'kelp'"),
        ({"predator": [1, 2]}, "each of 4000"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(je.DataError, match=message):
        run(**changes)
