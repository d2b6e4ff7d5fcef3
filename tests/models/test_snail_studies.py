"""What McCann and Johnson argue, shown by simulation on their design."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
DATES = je.example("turban_snail_dates")["date"].tolist()
GROWTH = {"L_inf": 118.29, "k": 0.00055, "sigma": 1.5}


@pytest.mark.slow
def test_ignoring_tag_loss_or_handling_biases_survival_down():
    """One large study stands for the mean of many. The true model and the two that ignore something share a shape."""
    histories = pd.DataFrame({"history": ["1000", "0100"], "freq": [40_000, 10_000]})
    timing = {"dates": DATES[-4:]}
    drawn = je.CJS.design(histories, phi0="1", tag_loss=0.00155, **timing).simulate(
        {"phi": 0.995, "p": 0.5, "phi0": 0.7}
    )
    table = drawn.groupby("history", as_index=False)["freq"].sum()
    whole, no_loss, no_handling = (
        je.CJS(table, **timing, **arguments).fit().estimates(level=0.999).loc["phi"]
        for arguments in (
            {"phi0": "1", "tag_loss": 0.00155},
            {"phi0": "1"},
            {"fixed": {"phi0": 1}, "tag_loss": 0.00155},
        )
    )
    assert whole["lower"] < 0.995 < whole["upper"]
    assert no_loss["estimate"] == pytest.approx(whole["estimate"] * np.exp(-0.00155), rel=1e-7)
    assert no_handling["upper"] < no_loss["upper"] < 0.995


@pytest.mark.slow
def test_joint_growth_is_more_precise_than_length_alone():
    marked = je.example("snail_growth")[["elapsed", "length_marked", "weight_marked"]]
    alone = je.Growth.design(marked.drop(columns="weight_marked")).study(GROWTH, 200).summary()
    joint = je.Growth.design(marked, length_weight=(3e-4, 2.98))
    joint = joint.study(GROWTH | {"sigma_weight": 3, "rho": 0.3}, 200).summary()
    assert ((joint["rmse"] / alone["rmse"])[["L_inf", "k"]] < 0.7).all()


@pytest.mark.slow
def test_a_study_on_the_papers_design_recovers_its_truth():
    snails = je.example("tagged_snails")[::3]
    assert len(snails) == 323
    model = {"p": "C(occasion) + length", "phi0": "season", "size": "length", "dates": DATES, "tag_loss": 0.00155}
    p = {"Intercept": 1.2, "length": -0.012} | {f"C(occasion)[T.{t}]": -0.3 for t in (3, 4, 5, 6, 7, 9, 10, 11)}
    truth = {"phi": 0.995, "c": 0.11, "phi0": {"Intercept": 0, "season[T.Spring]": 1}, "p": p}
    study = je.CJS.design(snails, **model).study(truth, 500)
    summary = study.summary().loc[["phi", "c", "phi0[season=Fall]", "phi0[season=Spring]", "p:length"]]
    assert not (study.status == "failed").any()
    assert summary["coverage"].between(0.9, 0.99).all()
    assert (summary["bias"].abs() < 0.35 * summary["se"]).all()


@pytest.mark.slow
def test_the_ten_models_run_as_one_batch():
    snails, handling, by_season = je.example("tagged_snails"), {"phi0": "1"}, {"phi0": "season"}
    plain = [{}, handling, handling | {"phi": "season"}, by_season, by_season | {"phi": "season"}]
    sized = [{}, handling, by_season, by_season | {"phi": "season"}, by_season | {"phi": "season", "c": "season"}]
    common = {"p": "C(occasion) + length", "dates": DATES, "tag_loss": je.TagLoss(je.example("double_tags")).fit()}
    formulas = [*plain, *(own | {"size": "length"} for own in sized)]
    table = je.compare(je.fit_many({i: je.CJS(snails, **common, **own) for i, own in enumerate(formulas, 1)}), "aic")
    # Table 2 counts two fewer.
    assert (table["k"].sort_index() - 2).tolist() == [9, 10, 11, 11, 12, 10, 11, 12, 13, 14]
    assert table.index[0] == 8
    for small, large in [(1, 2), (2, 3), (2, 4), (3, 5), (4, 5), (1, 6), (6, 7), (7, 8), (4, 8), (8, 9), (9, 10)]:
        assert table.loc[small, "loglik"] <= table.loc[large, "loglik"] + 1e-6


@pytest.mark.slow
def test_goodness_of_fit_finds_transients_and_doubled_animals():
    table = je.CJS.design(animals=1000, occasions=6, phi0="1").simulate({"phi": 0.8, "p": 0.6, "phi0": 0.5})
    assert je.CJS(table).fit().goodness_of_fit(200).p_value < 0.01
    single, doubled = (je.CJS(table.assign(freq=n), phi0="1").fit().goodness_of_fit(300) for n in (1, 2))
    assert single.p_value > 0.05
    assert doubled.c_hat == pytest.approx(2 * single.c_hat, rel=0.15)


LARGE = """
import sys, numpy as np, pandas as pd, jaxeco as je
animals = pd.DataFrame({"mass": np.random.default_rng(0).normal(size=100_000)})
table = je.CJS.design(animals, occasions=30, phi="mass").simulate({"phi": {"Intercept": 1, "mass": 0.5}, "p": 0.4})
fit = je.CJS(table, phi="mass", p=sys.argv[1]).fit()
print(fit.status, fit.params["phi", "mass"], open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("p", ["1", "C(occasion)"])
def test_a_hundred_thousand_animals_fit_in_two_gigabytes(p):
    status, slope, peak = subprocess.check_output([sys.executable, "-c", LARGE, p], text=True).split()
    assert status == "converged" and float(slope) == pytest.approx(0.5, abs=0.02)
    assert int(peak) < 2_000_000
