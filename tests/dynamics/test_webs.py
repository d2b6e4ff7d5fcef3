import itertools

import numpy as np
import pandas as pd
import pytest
from plain_webs import numpy_screen

import jaxeco as je
from jaxeco.dynamics import WebFamily, loop_analysis

OBSERVED = {"shared prey": 1, "intermediate": 1, "omnivore": 0}


def test_the_printed_example():
    found = loop_analysis([[-1, -1, -1, 0], [1, 0, -1, 0], [1, 1, 0, 1], [0, 0, -1, -1]])
    assert found.adjoint.tolist() == [[1, -2, 1, 1], [0, 2, -2, -2], [1, 0, 1, 1], [-1, 0, -1, 1]]
    assert found.determinant == 2
    assert loop_analysis([[-1, -1, 0], [1, 0, -1], [0, 1, 0]]).determinant == 1


def test_singular_neutral_and_tiny_matrices():
    found = loop_analysis([[[-1, -1], [-1, -1]], [[0, -1], [1, 0]], [[-1, -1], [1, 0]]])
    assert found.adjoint[0].tolist() == [[1, -1], [-1, 1]]
    assert (found.determinant.tolist(), found.stable.tolist()) == ([0, 1, 1], [False, False, True])
    assert [loop_analysis([[a]]).adjoint.item() for a in (0, -2)] == [1, 1]


def test_strengths_over_leading_axes():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 5, 5)) * 1e-5
    matrices[0, :, 0] = matrices[0, :, 1]
    found = loop_analysis(matrices)
    np.testing.assert_allclose(-matrices @ found.adjoint, found.determinant[..., None, None] * np.eye(5), atol=1e-36)
    assert (np.abs(found.adjoint).max((2, 3)) > 1e-22).all()


def test_a_table_is_matched_by_its_labels():
    table = pd.DataFrame([[-1, -1], [0, 1]], ["prey", "predator"], ["predator", "prey"])
    assert loop_analysis(table).adjoint["prey"].to_dict() == {"prey": 0, "predator": 1}


@pytest.mark.parametrize(("basal", "size", "stride"), [("direct", 26_244, 1), ("indirect", 708_588, 29)])
def test_the_screen_agrees_with_numpy(basal, size, stride):
    family = WebFamily.intraguild(basal)
    assert len(family) == size
    for observed in OBSERVED, {}:
        found = family.screen("shared prey", observed).index
        expected = numpy_screen(family, "shared prey", observed, np.arange(0, size, stride))
        assert len(expected) > 10 and found[found % stride == 0].tolist() == expected.tolist()


@pytest.mark.parametrize("n", [1, 2, 3, 7, 12])
def test_every_web_of_any_size_agrees_with_loop_analysis(n):
    upper = np.triu(np.random.default_rng(n).integers(0, 2, (n, n)), 1)
    core, links = upper - upper.T - np.eye(n), list(itertools.product(range(min(n, 2)), repeat=2))
    core[:2, :2] = 0
    family = WebFamily(core, links=links)
    found = family.screen({0: 1, n - 1: -1}, {}, only_stable=False)
    expected = loop_analysis(list(family))
    press = np.append(np.eye(n)[0, :-1], -1)
    assert (found.filter(like="response") == expected.adjoint @ press).all(axis=None)
    assert (found["determinant"] == expected.determinant).all()
    assert (found["stable"] == expected.stable).all() and expected.stable.any()


def test_a_match_describes_its_web():
    family = WebFamily.intraguild("direct")
    found = family.screen(["shared prey", "omnivore's prey"], {"omnivore": [0, 1]})
    assert set(np.sign(found["response[omnivore]"])) == {0, 1}
    for web, row in found.sample(10, random_state=0).iterrows():
        matrix = family[web]
        assert matrix.loc["omnivore's prey", "shared prey"] == row["shared prey -> omnivore's prey"]
        assert matrix.loc["omnivore's prey", "intermediate"] == -row["intermediate eats omnivore's prey"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: loop_analysis([[1, 2]]), "square"),
        (lambda: loop_analysis([[np.nan]]), "finite"),
        (lambda: WebFamily([[0.5]]), "-1, 0 and 1"),
        (lambda: WebFamily([[-1]], links=[(0, 0)]), "already sets"),
        (lambda: WebFamily.intraguild("direct").screen("kelp", {}), "'kelp'"),
        (lambda: WebFamily.intraguild("direct").screen("omnivore", {"omnivore": "+"}), "-1, 0 or 1"),
        (lambda: WebFamily(np.zeros((7, 7)), links=np.ndindex(7, 7)).screen(0, {}), "past the limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(je.DataError, match=message):
        call()
