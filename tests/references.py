"""Agreement with a reference fit, to the tolerances that its makers give."""

import jax
import numpy as np
import pytest


def agrees(fit, expected, status="converged"):
    assert fit.status == status
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    if "params" in expected:
        np.testing.assert_allclose(fit.params, expected["params"], atol=1e-3, rtol=0)
        np.testing.assert_allclose(fit.se, expected["se"], rtol=5e-3)
    for name, value in expected.get("estimates", {}).items():
        found = fit.estimates().loc[name]
        assert found["estimate"] == pytest.approx(value, rel=1e-3)
        assert "se" not in expected or found["se"] == pytest.approx(expected["se"][name], rel=5e-3)


def height(model, params):
    with jax.enable_x64(True):
        return float(model.log_likelihood(np.asarray(params, dtype=float)))
