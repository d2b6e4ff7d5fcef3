"""Likelihoods with several optima, ridges and boundaries: what the search finds, and what it says of them."""

import json
import pickle
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
import sparse_fits
from surveys import survey

import jaxeco as je
from jaxeco.engine.optimise.multistart import lone_climbers
from jaxeco.engine.optimise.solution import UNIDENTIFIED
from jaxeco.engine.optimise.verdict import judge
from jaxeco.engine.problem.packing import pack

FILES = Path(__file__).parent / "files"
RESAMPLED = FILES.parents[1] / "input/files/occ.csv"
pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")


@pytest.fixture(scope="module")
def step():
    return je.Occupancy(FILES / "step_function.csv", psi="x + g", p="w")


def test_a_step_function_does_not_hide_the_usable_fit(step):
    with pytest.warns(je.FitWarning, match='prefer="interior"'):
        highest = step.fit()
    assert (highest.status, highest.loglik) == ("boundary", pytest.approx(-76.845, abs=1e-3))
    with pytest.warns(je.FitWarning, match="2.478 higher on a boundary"):
        interior = step.fit(prefer="interior")
    assert (interior.status, interior.loglik) == ("converged", pytest.approx(-79.3232, abs=1e-4))
    assert (interior.params["psi", "x"], interior.se["psi", "x"]) == pytest.approx((1.42, 0.76), abs=0.005)
    heights = [fit.loglik for fit in highest.alternatives]
    assert heights == sorted(heights, reverse=True) and heights[0] < highest.loglik
    same = next(fit for fit in highest.alternatives if fit.status == "converged")
    pd.testing.assert_frame_equal(same.summary(), interior.summary())
    assert same.problems == interior.problems and same.model is step
    assert interior.alternatives[0].loglik == same.alternatives[0].loglik == highest.loglik


def highest_step(x, detections, visits):
    """psi is 1 from the most extreme site with a detection onwards, and 0 beyond, so p is a plain share."""
    sites = min((sign * x >= (sign * x)[detections > 0].min()).sum() for sign in (1, -1))
    p = detections.sum() / (sites * visits)
    return detections.sum() * np.log(p) + (sites * visits - detections.sum()) * np.log1p(-p)


@pytest.mark.parametrize("seed", [3, 34, 50, 64, 109, 180, 245])
def test_a_step_that_scattered_starts_miss_is_found(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=24).round(2)
    seen = (rng.random(24) < 1 / (1 + np.exp(-0.2 - x)))[:, None] & (rng.random((24, 3)) < 0.3)
    model = je.Occupancy(
        pd.DataFrame(seen * 1, columns=["detected.1", "detected.2", "detected.3"]).assign(x=x), psi="x"
    )
    fit, batch = model.fit(), je.fit_many([model])
    assert fit.status == batch.status.iloc[0] == "boundary"
    assert min(fit.loglik, batch.loglik.iloc[0]) > highest_step(x, seen.sum(axis=1), 3) - 1e-3
    assert model.fit(prefer="interior").status == "converged"


def test_a_lone_maximum_has_no_alternatives_and_needs_no_preference():
    model = je.Occupancy(survey(), psi="x", p="w")
    assert model.fit().alternatives == [] == model.fit(prefer="interior").problems
    with pytest.raises(je.DataError, match="'interior'"):
        model.fit(prefer="inside")


def test_with_no_interior_maximum_the_boundary_stays():
    fit = je.Occupancy(pd.DataFrame({"history": ["100", "010", "001", "000"], "freq": [2, 2, 2, 14]})).fit(
        prefer="interior"
    )
    assert fit.status == "boundary" and "prefer" not in " ".join(fit.problems)


@pytest.mark.slow
def test_alternatives_and_the_preference_are_saved_and_a_bootstrap_follows_it(step, tmp_path):
    fit = step.fit(prefer="interior")
    fit.save(tmp_path / "fit")
    for copy in (je.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert [other.loglik for other in copy.alternatives] == [other.loglik for other in fit.alternatives]
        assert copy.problems == fit.problems
    following, interior, highest = (
        je.load(tmp_path / "fit").bootstrap(30, **option)
        for option in ({}, {"prefer": "interior"}, {"prefer": "highest"})
    )
    pd.testing.assert_series_equal(following.loglik, interior.loglik)
    lower = interior.loglik < highest.loglik - 1e-3
    assert lower.any() and (interior.status[lower] == "converged").all()
    row = lower.idxmax()
    assert interior[row].alternatives[0].loglik == pytest.approx(highest.loglik[row], abs=1e-3)


@pytest.mark.parametrize("prefer", ["highest", "interior"])
def test_many_fits_are_those_of_fit(step, prefer):
    models = {"step": step, **{seed: sparse_fits.simulated(seed) for seed in range(5)}}
    batch = je.fit_many(models, prefer=prefer)
    for name, model in models.items():
        alone = model.fit(prefer=prefer)
        assert (batch.status[name], batch.loglik[name]) == (alone.status, pytest.approx(alone.loglik, abs=1e-6))
    assert batch["step"].problems == step.fit(prefer=prefer).problems


def test_a_large_batch_of_formulas_and_data_sets_has_the_fits_of_each():
    """So many get a solver of their own shape, with room for the widest formula."""
    formulas = [(psi, p) for psi in ("1", "x", "0 + g", "x + y + g") for p in ("1", "w", "C(visit) + x")]
    models = {
        (seed, *pair): je.Occupancy(survey(seed=seed), psi=pair[0], p=pair[1]) for seed in range(4) for pair in formulas
    }
    batch = je.fit_many({str(name): model for name, model in models.items()})
    for name, model in list(models.items())[::5]:
        pd.testing.assert_frame_equal(batch[str(name)].summary(), model.fit().summary(), atol=1e-7)


def test_every_batched_call_takes_an_optimizer():
    table, idle = survey(), optax.sgd(0.0)
    fit = je.Occupancy(table, psi="x").fit()
    usual = fit.bootstrap(6)
    np.testing.assert_allclose(fit.bootstrap(6, optimizer="lbfgs").params, usual.params, atol=1e-6)
    assert (fit.model.study(fit, 6, optimizer=idle).status == "failed").all()
    assert (je.Occupancy.fit_by(table, "g", psi="x", optimizer=idle).status == "failed").all()
    assert je.fit_many({"one": fit.model}, optimizer=optax.adam(0.05)).loglik["one"] == pytest.approx(fit.loglik)
    with pytest.raises(je.DataError, match="optimizer"):
        fit.bootstrap(6, optimizer="simplex")


def test_a_ridge_that_ends_on_a_boundary_is_a_ridge(shared):
    fit = je.CJS(shared / "data/tidy/dipper.csv", phi="C(occasion)", p="sex * C(occasion)").fit()
    assert (fit.status, fit.rank, fit.aicc) == ("unidentified", 17, pytest.approx(690.03, abs=0.005))


@pytest.mark.parametrize("gamma", [-10.4, -20, 12])
def test_a_parameter_with_no_effect_is_unidentified_however_far_out_a_run_left_it(gamma):
    """The species is always everywhere, so there is no site to colonise."""
    table = survey(40, 8).assign(season=lambda t: (t["visit"] - 1) // 2, detected=1)
    blueprint = je.DynamicOccupancy(table).internal.blueprint
    climbers = lone_climbers(blueprint, pack(blueprint, "fit"))
    end = climbers.newton(np.zeros(1, int), np.array([[37, gamma, -42, 35]]) @ blueprint.from_user.T, steps=1)
    assert judge(climbers, end).status == [UNIDENTIFIED]


@pytest.mark.slow
def test_the_last_survival_and_recapture_are_confounded_in_every_replicate(shared):
    fit = je.CJS(shared / "data/tidy/dipper.csv", phi="C(occasion)", p="C(occasion)").fit()
    bootstrap = fit.bootstrap(16)
    assert (bootstrap.status == "unidentified").all()
    assert np.isnan(bootstrap.predict("phi")["lower"].iloc[-1])
    assert max(bootstrap[row].model.fit().rank for row in range(3)) == 11


@pytest.fixture(scope="module")
def resampled():
    model = je.Occupancy(RESAMPLED, psi="habitat + poly(elevation, 2)", p="date")
    return model.fit().bootstrap(100, "nonparametric", seed=3)


def test_no_resampled_survey_fails(resampled):
    assert "failed" not in set(resampled.status)
    assert all(resampled[row].model.fit().status == status for row, status in resampled.status[:10].items())


# Few starts lead to the first two. The others lie where a detection at a site that was not drawn is impossible.
@pytest.mark.parametrize(("row", "highest"), [(39, -91.436), (43, -99.344), (50, -87.402), (79, -93.893)])
def test_the_step_functions_of_a_resampled_survey_are_reached(resampled, row, highest):
    table, fit = pd.read_csv(RESAMPLED), resampled[row].model.fit()
    assert fit.status == resampled.status[row] == "boundary"
    np.testing.assert_allclose([fit.loglik, resampled[row].loglik], highest, atol=1e-3)
    psi, p = (fit.predict(name, table)["estimate"].to_numpy().reshape(-1, 3) for name in ("psi", "p"))
    seen, copies = table["detected"].to_numpy().reshape(-1, 3) == 1, fit.model.internal.blueprint.weights
    chances = psi[:, 0] * np.where(seen, p, 1 - p).prod(axis=1) + (1 - psi[:, 0]) * ~seen.any(axis=1)
    assert np.log(chances[copies > 0]) @ copies[copies > 0] == pytest.approx(highest, abs=1e-3)


def assert_none_below_the_release(models):
    released = json.loads((FILES / "released_maxima.json").read_text())
    batch = je.fit_many(models).loglik
    # np.minimum keeps the NaN of a fit that failed, which then counts as lower.
    gains = {name: np.minimum(model.fit().loglik, batch[name]) - released[name] for name, model in models.items()}
    assert not {name: gain for name, gain in gains.items() if not gain > -1e-3 and np.isfinite(released[name])}


@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 150), marks=pytest.mark.slow)], ids=str)
def test_no_maximum_of_sparse_data_is_below_the_releases(seeds):
    assert_none_below_the_release({str(seed): sparse_fits.simulated(seed) for seed in seeds})


@pytest.mark.slow
def test_no_maximum_of_a_hubbard_brook_bird_is_below_the_releases(shared):
    assert_none_below_the_release(sparse_fits.birds(shared))
