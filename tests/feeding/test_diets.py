import itertools
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.feeding import accumulation, rarefaction, richness

SURVEYS, PREY = (str(files("jaxeco") / "examples" / f"whelk_{name}.csv") for name in ("surveys", "prey"))


def test_the_bundled_tables_give_the_papers_attack_rates():
    counts = pd.read_csv(SURVEYS).pivot(index="survey", columns="prey", values="count")
    mussel = pd.read_csv(PREY, index_col="survey").query("prey == 'Xenostrobus pulex'")
    rate = counts["Xenostrobus pulex"] / (counts["Not Feeding"] * mussel["handling_time"] * mussel["density"])
    assert rate.to_dict() == pytest.approx({"Tauranga Head": 2.5952e-5, "Cape Foulwind": 1.3445e-5}, abs=5e-10)


def test_rarefaction_and_richness_agree_with_vegan():
    found = rarefaction(SURVEYS, events=100, by="survey").loc[("Tauranga Head", 100)]
    assert found[["estimate", "se"]].tolist() == pytest.approx([3.949504313, 1.102453407])
    found = richness(SURVEYS, by="survey").loc["Tauranga Head"]
    assert found[["estimate", "observed"]].tolist() == pytest.approx([10.571428571, 8])
    assert richness([1, 1, 1, 1, 1, 1, 2, 2, 3, 5, 8, 9, 9, 40])["estimate"].item() == pytest.approx(21.818011982)


def test_accumulation_is_the_average_over_every_subset():
    diets = [{"a", "b"}, {"a"}, {"c", "a", "d"}, set(), {"b", "d"}]
    rows = [(visit, prey) for visit, diet in enumerate(diets) for prey in [*diet, *diet, " not feeding"]]
    found = accumulation(pd.DataFrame(rows, columns=["Visit", "prey"]), columns={"survey": "Visit"})
    for size, row in found.iterrows():
        seen = [len(set().union(*subset)) for subset in itertools.combinations(diets, size)]
        assert [row["estimate"], row["se"]] == pytest.approx([np.mean(seen), np.std(seen)], abs=1e-7)
    assert len(found) == 5


def richness_of_samples(means):
    counts = pd.DataFrame(np.random.default_rng(1).poisson(means)).rename_axis(index="sample", columns="prey")
    return richness(counts.stack().to_frame("count"), by="sample")


def test_the_error_of_ace_is_its_sampling_spread():
    found = richness_of_samples(np.random.default_rng(0).gamma(2, 1.5, (150, 200)))
    assert found["se"].mean() == pytest.approx(found["estimate"].std(), rel=0.15)


def test_the_interval_of_ace_covers_an_even_community():
    found = richness_of_samples(np.full((150, 200), 2.0))
    assert 0.9 < ((found["lower"] < 200) & (found["upper"] > 200)).mean() < 0.99


def test_rare_means_under_ten_and_coverage_needs_a_repeat():
    assert richness([1, 2, 10]).equals(richness([1, 2, 500]))
    assert not richness([1, 2, 9]).equals(richness([1, 2, 10]))
    assert richness([2, 30, 0]).iloc[0].tolist() == [2, 0, 2, 2, 2]
    with pytest.warns(je.FitWarning, match="coverage"):
        assert np.isnan(richness([1, 1, 50])["estimate"].item())


def test_missing_and_bad_input():
    with pytest.warns(je.DataWarning, match="row 1"):
        assert rarefaction([3, np.nan, 2])["estimate"].iloc[[0, -1]].tolist() == pytest.approx([1, 2])
    with pytest.raises(je.DataError, match=r"Cape Foulwind.*450 feeding events cannot be drawn from 426"):
        rarefaction(SURVEYS, events=450, by="survey")
    with pytest.raises(je.DataError, match="whole number"):
        richness([0.5, 2])
    with pytest.raises(je.DataError, match="no column 'survey'"):
        accumulation([1, 2])
