"""Every way of taking derivatives agrees with JAX's own of the log-likelihood."""

import jax
import numpy as np
import pytest
from surveys import survey

import jaxeco as je
from jaxeco.engine.problem import chain
from jaxeco.engine.problem.derivatives import derivatives, gradient, is_plain
from jaxeco.engine.problem.likelihood import log_likelihood, summarised
from jaxeco.engine.problem.packing import pack
from jaxeco.numerics.precision import float64

UNEVEN = survey().sample(frac=0.8, random_state=0)
SUBSAMPLES = UNEVEN.assign(subsamples=5, detections=2 * UNEVEN["detected"]).drop(columns="detected")
MODELS = {
    "both predictors": lambda: je.Occupancy(UNEVEN, psi="x + g + offset(y)", p="w + x"),
    "one for a site's visits": lambda: je.Occupancy(UNEVEN, psi="x", p="x + g"),
    "one fixed": lambda: je.Occupancy(UNEVEN, p="w * g", fixed={"psi": 0.7}),
    "a constant chance": lambda: je.Occupancy(UNEVEN, psi="x + y + g"),
    "some cells fixed": lambda: je.Occupancy(UNEVEN, psi="x + y", p="w + x", fixed={"p": {2: 0.4}}),
    "subsamples": lambda: je.Occupancy(SUBSAMPLES, psi="x + y", p="w + g"),
    "counts": lambda: je.NMixture(UNEVEN.rename(columns={"detected": "count"}), abundance="x + g", p="w"),
}


@pytest.mark.parametrize("name", MODELS)
def test_one_loop_and_matrix_products_give_the_derivatives_of_the_log_likelihood(name):
    problem = pack(MODELS[name]().internal.blueprint, "stack")
    (part,) = problem.parts
    assert chain.suits_a_loop(part) and chain.predictor_count(part) < problem.count
    z = np.random.default_rng(0).normal(size=problem.count + 1) / 2  # the last only pads

    @jax.jit
    def every_way(problem, z):
        problem = summarised(problem)
        own = [f(lambda z: log_likelihood(problem, z))(z) for f in (lambda f: f, jax.grad, jax.hessian)]
        return own, derivatives(problem, z), derivatives(problem, z, in_turn=True), gradient(problem, z, in_turn=True)

    with float64():
        own, by_products, in_a_loop, slope = every_way(problem, z)
    for found, expected in zip([*by_products, *in_a_loop, slope], [*own, *own, own[1]], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


def test_only_plain_arithmetic_is_fit_for_one_kernel():
    with float64():
        unfit = [name for name, model in MODELS.items() if not is_plain(pack(model().internal.blueprint, "stack"))]
    assert unfit == ["subsamples", "counts"]  # a log gamma among its summaries, and a loop over abundances
