import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.dynamics import IntraguildPredation, coexistence

MODEL = IntraguildPredation(immigration=1.5)


def test_figure_4_a_1():
    expected = [2.1975, 0.7572, 0.1062]
    assert MODEL.equilibrium()[:3] == pytest.approx(expected, abs=5e-5)
    end = MODEL.trajectory([0, 20_000], prey=1, intermediate=1, omnivore=1).iloc[-1]
    assert end.tolist() == pytest.approx(expected, abs=5e-5)
    found = MODEL.thresholds()
    changes = [found.intermediate_invades, found.omnivore_invades_intermediate, found.intermediate_excluded]
    assert changes == pytest.approx([0.5556, 1.1111, 2.3889], abs=5e-5)
    assert MODEL.boundaries("immigration", 0, 3)["value"].tolist() == pytest.approx(changes)
    assert not np.isnan(MODEL.replace(immigration=[0, *changes]).equilibrium().prey).any()


def test_the_leading_eigenvalue_is_that_of_the_written_jacobian():
    r, p, o, eigenvalue, _ = MODEL.equilibria().loc["coexistence"]
    jacobian = [
        [-1.5 / r - 0.2 * r, -0.3 * r, -0.15 * r],
        [0.03 * p, 0, -0.15 * p],
        [0.015 * o, 0.0225 * o, 0],
    ]
    assert eigenvalue == pytest.approx(np.linalg.eigvals(jacobian).real.max())


def test_an_inferior_intermediate_predator_never_coexists():
    model = MODEL.replace(omnivore_efficiency=0.3)
    assert np.isnan(model.thresholds().intermediate_excluded)
    assert set(model.sweep(immigration=np.linspace(0, 9, 99)).table["regime"]) == {
        "prey only",
        "omnivore only",
    }


def test_alternative_states_lie_where_neither_predator_can_invade():
    model = MODEL.replace(self_limitation=0.01, intraguild_attack=2, omnivore_attack=0.28, intraguild_efficiency=0.01)
    found = model.thresholds()
    assert found.intermediate_excluded < found.omnivore_invades_intermediate
    between = model.replace(immigration=np.mean(found[2:]))
    assert between.equilibrium().regime == "alternative states"
    assert between.equilibria().query("stable").index.tolist() == ["intermediate only", "omnivore only"]


# Table 4.B.3, whose impacts are already per head of prey.
IMPACTS = pd.DataFrame(
    {
        "site": ["PP", "Rk", "OP", "JH", "TH", "CF"],
        "intermediate_shared": [3.71e-9, 1.51e-8, 2.05e-9, 1.50e-9, 1.83e-9, 2.61e-9],
        "intermediate_other": [1.87e-8, 4.12e-8, 7.38e-9, 3.34e-9, 4.28e-10, 9.39e-11],
        "omnivore_shared": [7.32e-10, 6.32e-10, 6.10e-11, 4.83e-11, 7.99e-10, 3.40e-10],
        "omnivore_other": [6.82e-7, 5.13e-7, 3.89e-6, 3.46e-6, 3.30e-6, 1.29e-5],
        "omnivore_intermediate": [8.20e-7, 8.72e-6, 4.78e-6, 3.05e-6, 4.92e-6, 3.15e-6],
    }
).assign(intermediate_density=1e5, omnivore_density=10)


def test_the_predators_specialise_at_the_two_productive_sites():
    found = coexistence(IMPACTS.assign(shared_density=1, intermediate_other_density=1, omnivore_other_density=1))
    assert found.query("specialised").index.tolist() == ["TH", "CF"]


def test_limits_of_coexistence_are_where_the_margins_vanish():
    limits = coexistence(IMPACTS)
    rows = IMPACTS.set_index("site").assign(omnivore_death=limits["omnivore_greatest_death"] / 2)
    for factor in 0.999, 1.001:
        found = coexistence(rows.assign(intermediate_death=factor * limits["intermediate_greatest_death"]))
        assert (found["coexist"] == (factor < 1)).all()
    better = rows.filter(["intermediate_shared", "intermediate_other"]).mul(
        limits["intermediate_least_efficiency"] / 0.25, axis=0
    )
    found = coexistence(rows.assign(**better, intermediate_death=limits["omnivore_greatest_death"]))
    np.testing.assert_allclose(found["intermediate_margin"], 0, atol=1e-18)
    with pytest.raises(je.DataError, match="intermediate_density"):
        coexistence(IMPACTS.assign(intermediate_density=0))
