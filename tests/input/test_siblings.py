"""A group that takes its columns from another has the model, the warnings and the refusals that it would have alone."""

import importlib
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from contract import snake
from surveys import survey

import jaxeco as je
from jaxeco import registry
from jaxeco.core.siblings import Siblings
from jaxeco.model import groups
from jaxeco.testing.subject import Subject

FORMULAS = {"psi": "x + g", "p": "w"}


def species(*changes):
    """Three species on one design, then one for each change to the first."""
    table, rng = survey(sites=30), np.random.default_rng(1)
    table["detected"] = table["detected"].mask(table.index % 7 == 2)
    tables = [table.assign(detected=table["detected"] * (rng.random(len(table)) < 0.8)) for _ in range(3)]
    return stacked([*tables, *(change(table) for change in changes)])


def stacked(tables):
    return pd.concat([table.assign(batch=i) for i, table in enumerate(tables)], ignore_index=True)


def described(cls, table, arguments):
    """All that a user could tell the groups' models by."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        models = groups.models_by(cls, table, "batch", arguments)[1].values()
    found = [str(warning.message) for warning in caught]
    for bound in models:
        rows = [matrix.cells.tables[0][0].rows.tolist() for matrix in bound.matrices.values()]
        found += [bound.blueprint.digest(), bound.blueprint.starts.tolist(), bound.terms, bound.notes, rows]
        found += [bound.marks(), pickle.loads(pickle.dumps(bound)).blueprint.digest()]
    return found


def assert_as_alone(cls, table, arguments):
    shared = described(cls, table, arguments)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Siblings, "includes", lambda self, source: False)
        assert shared == described(cls, table, arguments)


def test_species_of_one_design_are_siblings():
    models = groups.models_by(je.Occupancy, species(), "batch", FORMULAS)[1]
    assert models[2].blueprint.parameters is models[1].blueprint.parameters
    assert_as_alone(je.Occupancy, species(), FORMULAS)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(detected=t["detected"].mask(t.index == 4)),
        lambda t: t.assign(detected=t["detected"].fillna(0)),
        lambda t: t.assign(w=t["w"].mask(t.index == 4, 0.5)),
        lambda t: t.assign(w=t["w"].mask(t.index == 4)),
        lambda t: t.assign(w=t["w"].mask(t.index == 4, -9999)),
        lambda t: t.assign(g=t["g"].replace("a", "d")),
        lambda t: t.assign(visit=4 - t["visit"]),
        lambda t: t.iloc[:-3],
    ],
)
def test_a_group_with_another_design_is_no_sibling(change):
    assert_as_alone(je.Occupancy, species(change, change, lambda t: t), FORMULAS)


def test_a_siblings_responses_are_checked_and_named_by_their_own_rows():
    table = species(lambda t: t.assign(detected=t["detected"].mask(t.index == 4, 2)))
    with pytest.raises(je.DataError, match="row 274, column 'detected'"):
        je.Occupancy.fit_by(table, "batch", **FORMULAS)
    counts = species(lambda t: t.assign(detected=t["detected"].mask(t.index == 4, 999)))
    with pytest.warns(je.DataWarning, match="row 274, column 'count': found 999"):
        groups.models_by(je.NMixture, counts.rename(columns={"detected": "count"}), "batch", {"p": "w"})


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_every_model_is_the_same_among_siblings(name):
    case = importlib.import_module(f"cases.{snake(name)}").CASES[0]
    subject = Subject(getattr(je, name), case)
    tables = [subject.design.simulate(case.truth, seed=seed) for seed in range(4)]
    assert_as_alone(subject.cls, stacked(tables), dict(case.arguments))
