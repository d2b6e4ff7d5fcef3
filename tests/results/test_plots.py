import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from surveys import survey

import jaxeco as je

TRUTH = {"R": 0.79, "p": 0.533}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    table = survey().replace({"g": {"a": r"$\nonsense$", "b": "_b"}})
    return je.Occupancy(table, psi="x + g", p="w").fit()


def labels(figure):
    figure.savefig(io.BytesIO())
    return [(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes]


def test_effects_draw_what_predict_gives_and_users_text_stays_text(fit):
    figure = fit.plot()
    assert labels(figure) == [("x", "Occupancy probability, psi"), ("w", "Detection probability, p")]
    (line,) = [line for line in figure.axes[0].lines if line.get_label() == "c"]
    np.testing.assert_allclose(line.get_ydata(), fit.predict("psi", {"x": line.get_xdata(), "g": "c"})["estimate"])
    assert len(figure.axes[0].get_legend().texts) == 3


def test_one_panel_goes_on_the_callers_axes(fit):
    figure, ax = plt.subplots()
    assert fit.plot("psi", "G", ax=ax) is figure and labels(figure) == [("g", "Occupancy probability, psi")]
    for arguments, message in [({"ax": ax}, "one panel"), ({"name": "pis"}, "'psi'"), ({"kind": "contour"}, "two")]:
        with pytest.raises(je.DataError, match=message):
            fit.plot(**arguments)


def test_a_profile_crosses_its_line_at_the_limits(fit):
    x, y = fit.plot("p:w", kind="profile").axes[0].lines[0].get_data()
    np.testing.assert_allclose(np.interp(fit.confint(method="profile").loc["p", "w"], x, y), -1.92, atol=0.02)


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_two_constants_get_a_contour_even_on_a_boundary():
    shells = je.RepairScars.design(shells=100).simulate(TRUTH)
    for table in (shells, shells.assign(scars=0)):
        assert labels(je.RepairScars(table).fit().plot()) == [("R", "p")]


def test_studies_show_their_spread_and_coverage():
    designs = {n: je.RepairScars.design(shells=n) for n in (30, 100)}
    study, many = designs[100].study(TRUTH, 500), je.study_many(designs, TRUTH, 500)
    assert f"{study.summary()['coverage']['R']:.1%}" in study.plot().axes[0].get_title()
    assert labels(study.plot(kind="coverage")) == [("Quantity", "Coverage")]
    np.testing.assert_allclose(many.plot("R").axes[0].lines[0].get_xydata()[:, 1], many.summary()["rmse"][:, "R"])
    assert len(many.plot("p", kind="distribution").axes[0].patches) == 2


@pytest.mark.filterwarnings("ignore::jaxeco.FitWarning")
def test_groups_plot_though_one_failed():
    parts = {name: survey(seed=i) for i, name in enumerate("abc")} | {"d": survey().assign(detected=np.nan)}
    fits = je.Occupancy.fit_by(pd.concat(parts, names=["species"]).reset_index(0), "species", psi="x")
    assert labels(fits.plot()) == [("species", "psi:Intercept"), ("species", "psi:x"), ("species", "p")]
    assert [ax.get_title() for ax in fits.plot("psi", "x").axes] == ["a", "b", "c", "d (failed)"]


def test_printed_results_put_the_verdict_first_and_escape_html():
    fit = je.Occupancy(survey().replace({"g": {"b": "b<script>\x1b[2J"}}), psi="g").fit()
    assert repr(fit).splitlines()[0].endswith(": converged") and "\x1b" not in repr(fit)
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("saved/*.jaxeco")), ids=lambda path: path.stem)
def test_every_kind_of_result_has_a_plot_with_labelled_axes(path):
    assert all(y for _, y in labels(je.load(path).plot()))
