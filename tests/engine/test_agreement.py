"""A study describes `fit()`: its replicates have the verdict and the height that a fit of their data has."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from surveys import survey

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.FitWarning", "ignore::jaxeco.DataWarning")
SITES = pd.DataFrame({"x": np.linspace(-1.7, 1.7, 40), "g": np.resize(["a", "b", "c"], 40)})
SLOPE = {"Intercept": 0.3, "x": 1}
TAGGED = pd.DataFrame({"elapsed": np.tile([100, 300], 4), "length_marked": np.linspace(50, 110, 8)})

DESIGNS = {
    "occupancy": lambda: (
        je.Occupancy.design(SITES, visits=3, psi="x + g"),
        {"psi": SLOPE | {"g[T.b]": 0.5, "g[T.c]": 0}, "p": 0.3},
    ),
    "constant occupancy": lambda: (je.Occupancy.design(sites=40, visits=3), {"psi": 0.5, "p": 0.2}),
    "subsamples": lambda: (je.Occupancy.design(SITES, subsamples=4, psi="x"), {"psi": SLOPE, "p": 0.2}),
    "seasons": lambda: (
        je.DynamicOccupancy.design(SITES, seasons=3, visits=2, psi="x"),
        {"psi": SLOPE, "gamma": 0.2, "epsilon": 0.3, "p": 0.35},
    ),
    "abundance": lambda: (
        je.RoyleNichols.design(SITES, visits=3, abundance="x"),
        {"abundance": {"Intercept": 0, "x": 0.5}, "r": 0.2},
    ),
    "recapture": lambda: (je.CJS.design(animals=10, occasions=5, phi="C(occasion)"), {"phi": 0.7, "p": 0.4}),
    "growth": lambda: (je.Growth.design(TAGGED), {"L_inf": 118, "k": 0.0006, "sigma": 1.5}),
    "predation": lambda: (
        je.FunctionalResponse.design(density=[2, 4, 8, 16], trials=2),
        {"attack_rate": 0.6, "handling_time": 0.05},
    ),
    "scars": lambda: (je.RepairScars.design(shells=10), {"R": 0.4, "p": 0.7}),
}


@pytest.mark.parametrize(
    ("name", "n"), [("occupancy", 32), *(pytest.param(name, 100, marks=pytest.mark.slow) for name in DESIGNS)]
)
@pytest.mark.lengthy
def test_a_sparse_study_has_the_verdicts_of_fit(name, n):
    design, truth = DESIGNS[name]()
    studies = {prefer: design.study(truth, n, prefer=prefer) for prefer in ("highest", "interior")}
    differing = {prefer: [] for prefer in studies}
    for row in range(n):
        model = studies["highest"][row].model
        highest = model.fit()
        interior = highest if highest.status == "converged" else model.fit(prefer="interior")
        for (prefer, study), fit in zip(studies.items(), (highest, interior), strict=True):
            ours, theirs = (study.status[row], study.loglik[row]), (fit.status, fit.loglik)
            if ours != (theirs[0], pytest.approx(theirs[1], abs=1e-3, nan_ok=True)):
                differing[prefer].append((row, ours, theirs))
    assert max(map(len, differing.values())) <= n // 100, differing


@pytest.mark.parametrize("seed", [6, 17])
def test_resamples_reach_a_higher_maximum_that_lies_beside_a_firm_one(seed):
    """From the parent's estimate alone, 5 and 9 of these end on the lower."""
    bootstrap = je.Occupancy(survey(110, 2, seed), psi="x", p="w").fit().bootstrap(100, "nonparametric")
    heights = [bootstrap[row].model.fit().loglik for row in range(100)]
    assert (np.abs(bootstrap.loglik - heights) < 1e-3).sum() >= 99


def test_the_power_of_a_sparse_study_is_that_of_fit():
    design, truth = DESIGNS["occupancy"]()
    study = design.study(truth, 200)
    slope = study.summary().loc["psi:x"]
    assert (slope["converged"], slope["power"]) == (35, 0.05)
    # A plain likelihood confirms the heights of the steps.
    columns = np.column_stack([np.ones(40), SITES["x"], SITES["g"] == "b", SITES["g"] == "c"])
    for row in study.status.index[study.status == "boundary"][:40]:
        seen = study[row].model.internal.blueprint.rows["detected"].reshape(40, 3)
        psi, p = expit(columns @ study.params.loc[row, "psi"].to_numpy()), expit(study.params.loc[row, "p"].item())
        chances = psi * np.where(seen, p, 1 - p).prod(axis=1) + (1 - psi) * ~seen.any(axis=1)
        assert np.log(chances).sum() == pytest.approx(study.loglik[row], abs=1e-6)


def test_a_doubtful_replicate_depends_only_on_its_seed_and_number():
    design, truth = DESIGNS["occupancy"]()
    few, many = (design.study(truth, n, seed=2) for n in (7, 90))
    assert (few.status != "converged").any()
    pd.testing.assert_frame_equal(few.params, many.params[:7], check_exact=True)


def test_both_passes_go_on_from_a_checkpoint(tmp_path, monkeypatch):
    design, truth = DESIGNS["occupancy"]()
    first = design.study(truth, 20, checkpoint=tmp_path)
    monkeypatch.setattr("jaxeco.engine.batch.runner._compute", None)
    pd.testing.assert_frame_equal(design.study(truth, 20, checkpoint=tmp_path).params, first.params)
    with pytest.raises(je.DataError, match="prefer"):
        design.study(truth, 20, checkpoint=tmp_path, prefer="interior")


def test_groups_go_on_from_a_checkpoint(tmp_path, monkeypatch):
    first = je.Occupancy.fit_by(survey(), "g", psi="x", checkpoint=tmp_path)
    monkeypatch.setattr("jaxeco.engine.batch.runner._compute", None)
    pd.testing.assert_frame_equal(je.Occupancy.fit_by(survey(), "g", psi="x", checkpoint=tmp_path).params, first.params)
    with pytest.raises(je.DataError, match="another model"):
        je.Occupancy.fit_by(survey(seed=1), "g", psi="x", checkpoint=tmp_path)


@pytest.mark.parametrize("when", ["from the start", "once the disk is full"])
def test_a_checkpoint_that_cannot_be_written_loses_no_result(tmp_path, monkeypatch, when):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    design, truth = DESIGNS["occupancy"]()
    if when == "from the start":
        (tmp_path / "parent").write_text("a file, not a folder")
    else:
        monkeypatch.setattr(np, "savez", full)
    with pytest.warns(je.DataWarning, match="cannot be written") as caught:
        study = design.study(truth, 20, checkpoint=tmp_path / "parent" / "checkpoint")
    assert sum("cannot be written" in str(warning.message) for warning in caught) == 1
    pd.testing.assert_frame_equal(study.params, design.study(truth, 20).params)


def test_a_checkpoint_of_the_first_format_is_left_alone(tmp_path):
    design, truth = DESIGNS["occupancy"]()
    label = '{"format": 1, "jobs": [["an earlier search", [0.0]]]}'
    (tmp_path / "checkpoint.json").write_text(label)
    with pytest.warns(je.DataWarning, match="earlier version"):
        study = design.study(truth, 20, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(study.params, design.study(truth, 20).params)
    assert (tmp_path / "checkpoint.json").read_text() == label
