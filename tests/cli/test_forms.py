"""The same data, saved in each way that people do, give the same fit from the command line."""

import csv
import io
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from command import run

import jaxeco as je


class Sample(NamedTuple):
    """`table` is text, with "" for missing. `line` calls the covariate `x`."""

    line: str
    table: pd.DataFrame
    x: str


def as_text(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), dtype=str, keep_default_na=False)


def survey():
    table = as_text(je.example("survey").assign(forest=lambda t: t["forest"] / 8))
    table.loc[[4, 30], "detected"] = table.loc[4, "day"] = table.loc[50, "day"] = ""
    # Sites 1 and 01 are not the same site.
    table["site"] = table["site"].replace("2", "01")
    return Sample("occupancy --psi '`{x}`' --p day", table, "forest")


def histories():
    rng = np.random.default_rng(0)
    start, life, seen = rng.integers(0, 4, (200, 1)), rng.geometric(0.3, (200, 1)), rng.random((200, 5)) < 0.6
    age = np.arange(5) - start
    marks = ((age == 0) | ((age > 0) & (age < life) & seen)).astype(int)
    places = rng.choice(["forêt", "dry heath"], 200)
    table = pd.DataFrame({"history": ["".join(map(str, row)) for row in marks], "lieu": places})
    table["note"] = np.where(table.index % 3, "", "worn tag")
    return Sample("cjs --phi '`{x}`'", table, "lieu")


def recaptures():
    rng = np.random.default_rng(0)
    first, elapsed = rng.uniform(100, 300, 80).round(1), rng.uniform(0.2, 3, 80).round(3)
    second = (first + (400 - first) * (1 - np.exp(-0.3 * elapsed)) + rng.normal(0, 5, 80)).round(1)
    table = as_text(pd.DataFrame({"length_marked": first, "length_recaptured": second, "elapsed": elapsed}))
    table.loc[7, "length_recaptured"] = ""
    return Sample("growth --column 'elapsed={x}'", table, "elapsed")


SIMULATED = {"survey": survey, "histories": histories, "recaptures": recaptures}
REAL = {
    "willow_tit": ("occupancy --psi '`{x}` + I(`{x}`^2) + forest' --p 'date + ivel'", "elev"),
    "dipper": ("cjs --phi '`{x}`'", "sex"),
    "trout": ("growth --column 'elapsed={x}'", "elapsed"),
}


def text(table, sep=",", end="\n", **keywords):
    return table.to_csv(sep=sep, lineterminator=end, **{"index": False} | keywords)


def commas(table):
    return table.replace(r"^(-?\d+)\.(\d+)$", r"\1,\2", regex=True)


def aligned(table):
    rows = [list(table), *table.replace("", "NA").to_numpy()]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return "\n".join("".join(map(str.rjust, row, widths)) for row in rows)


def workbook(table, texts=("history", "site"), **keywords):
    def cell(value):
        try:
            return float(value)
        except ValueError:
            return value or None

    buffer = io.BytesIO()
    typed = table.apply(lambda column: column if column.name in texts else column.map(cell))
    typed.to_excel(buffer, index=False, **keywords)
    return buffer.getvalue()


def spelt(table, no, yes):
    return table.replace({"detected": {"0": no, "1": yes}})


FORMS = {
    **{name: lambda t, name=name: text(t).encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]},
    "crlf": lambda t: text(t, end="\r\n"),
    "cr": lambda t: text(t, end="\r"),
    "semicolons": lambda t: text(t, ";"),
    "tabs": lambda t: text(t, "\t"),
    "Excel's Unicode text": lambda t: text(commas(t), "\t", "\r\n").encode("utf-16"),
    "aligned": aligned,
    "decimal commas": lambda t: text(commas(t), ";"),
    "quoted decimal commas": lambda t: text(commas(t)),
    "sep line": lambda t: "sep=;\n" + text(commas(t), ";"),
    "quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "xlsx": workbook,
    "xlsx away from the corner": lambda t: workbook(t, startrow=2, startcol=1),
    "titles": lambda t: "Field data, 2019\nNot for circulation\n\n" + text(t),
    "blank rows": lambda t: text(t, end="\n\n") + "," * (t.shape[1] - 1) + "\n",
    "empty columns": lambda t: "".join(f",{line},,\n" for line in text(t).splitlines()),
    "row names": lambda t: text(t.set_axis(range(1, len(t) + 1)), index=True, quoting=csv.QUOTE_NONNUMERIC),
    "words": lambda t: text(t.rename(columns=lambda name: name.replace("_", " ").title())),
    "capitals and spaces": lambda t: text(t.rename(columns=lambda name: f" {name.upper()} ")),
    **{f"missing as {na}": lambda t, na=na: text(t.replace("", na)) for na in ["NA", "N/A", "NaN", ".", "-"]},
    "TRUE and FALSE": lambda t: text(spelt(t, "FALSE", "TRUE")),
    "yes and no": lambda t: text(spelt(t, "no", "Yes")),
    "shuffled": lambda t: text(t.sample(frac=1, random_state=0)[t.columns[::-1]]),
}


@pytest.fixture(scope="module", params=[*SIMULATED, *(pytest.param(name, marks=pytest.mark.slow) for name in REAL)])
def sample(request):
    if request.param in SIMULATED:
        return SIMULATED[request.param]()
    file = request.getfixturevalue("shared") / f"data/tidy/{request.param}.csv"
    line, x = REAL[request.param]
    return Sample(line, pd.read_csv(file, dtype=str).fillna(""), x)


@pytest.fixture(scope="module")
def fit_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("forms") / "data"

    def fit_of(sample, content, *more):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return run(f"fit {sample.line.format(x=sample.x)} --json", path, *more)

    return fit_of


def numbers(ran):
    found = ran.json
    return [found["loglik"], found["n_obs"], *(row[name] for row in found["params"] for name in ("estimate", "se"))]


@pytest.fixture(scope="module")
def clean(sample, fit_of):
    ran = fit_of(sample, text(sample.table))
    assert ran.json["status"] == "converged"
    return pytest.approx(numbers(ran), rel=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_fit(sample, fit_of, clean, form):
    assert numbers(fit_of(sample, FORMS[form](sample.table))) == clean


def test_a_name_with_spaces_and_accents(sample, fit_of, clean):
    content = text(sample.table.rename(columns={sample.x: "Été à 2 m"})).encode("cp1252")
    assert numbers(fit_of(sample._replace(x="été à 2 m"), content)) == clean


def test_repeated_columns(fit_of):
    long = survey()
    wide = long.table.pivot(index=["site", "forest"], columns="visit", values=["detected", "day"])
    for gap in (".", ""):
        table = wide.set_axis([gap.join(name) for name in wide], axis=1).reset_index().iloc[:, ::-1]
        assert numbers(fit_of(long, text(table))) == pytest.approx(numbers(fit_of(long, text(long.table))), rel=1e-6)


def test_histories_in_marks_own_format(fit_of, tmp_path):
    whole = histories()
    counts = pd.crosstab(whole.table["history"], whole.table["lieu"])
    records = "".join(f"/* {i} */ {history} {a} {b};\r" for i, (history, a, b) in enumerate(counts.itertuples()))
    (tmp_path / "birds.INP").write_text(records, "utf-16", newline="")
    found = run("fit cjs --phi group --groups 'dry heath,forêt' --json", tmp_path / "birds.INP")
    assert numbers(found) == pytest.approx(numbers(fit_of(whole, text(whole.table))), rel=1e-6)


def test_histories_that_lost_their_zeros_need_the_number_of_occasions(fit_of):
    whole = histories()
    expected = numbers(fit_of(whole, text(whole.table)))
    for content in (workbook(whole.table, texts=()), text(whole.table.astype({"history": int}))):
        refused = fit_of(whole, content)
        assert refused.status == 2 and "spreadsheet" in refused.err
        assert numbers(fit_of(whole, content, "--intervals", "1,1,1,1")) == pytest.approx(expected)


def test_dates_in_any_spelling_that_has_one_meaning(fit_of):
    days = survey()
    dates = pd.to_datetime(pd.to_numeric(days.table["day"]), unit="D")

    def fit_as(form, dates=dates):
        return fit_of(days, text(days.table.assign(day=dates.dt.strftime(form))))

    expected = pytest.approx(numbers(fit_of(days, text(days.table))), rel=1e-6)
    for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"):
        assert numbers(fit_as(form)) == expected
    assert "two-digit year" in fit_as("%d/%m/%y").err
    assert "whether day or month is first" in fit_as("%d/%m/%Y", dates.where(dates.dt.day <= 12)).err
