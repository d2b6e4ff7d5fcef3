"""A result as the truth of another design."""

import numpy as np
import pandas as pd
import pytest

import jaxeco as je


def animals(depth):
    length = np.linspace(20, 90, len(depth))
    noise = np.random.default_rng(0).normal(0, 1e-3, len(depth))
    return pd.DataFrame({"length": length, "depth": depth, "weight": np.exp(depth / 100 + noise) * length**3})


PILOT = animals(np.random.default_rng(1).uniform(0, 100, 30))
DEEPER = animals(np.random.default_rng(2).uniform(60, 90, 30)).drop(columns="weight")


@pytest.mark.parametrize("formula", ["~ scale(depth)", "center(depth)", "poly(depth, 2)"])
def test_a_fit_keeps_its_curve_where_the_transform_learns_afresh(formula):
    fit = je.LengthWeight(PILOT, a=formula).fit()
    simulated = je.LengthWeight.design(DEEPER, a=formula).simulate(fit)
    np.testing.assert_allclose(simulated.weight, np.exp(DEEPER.depth / 100) * DEEPER.length**3, rtol=0.01)
    assert "~ ~" not in str(fit)


def test_a_spline_with_other_knots_is_refused_as_truth_but_serves_as_a_start():
    formula = "cr(depth, df=2)"
    fit = je.LengthWeight(PILOT.assign(weight=PILOT.weight * (2 + np.sin(PILOT.depth / 30))), a=formula).fit()
    with pytest.raises(je.DataError, match="cannot draw the result's curve"):
        je.LengthWeight.design(DEEPER, a=formula).simulate(fit)
    assert je.LengthWeight(animals(DEEPER.depth), a=formula).fit(start=fit).status == "converged"
