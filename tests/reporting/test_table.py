"""`bm.table`: its numbers, its notes, and its labels in each format."""

import html
import io
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesmatch as bm
from bayesmatch.reporting.escaping import for_latex, for_markdown
from bayesmatch.reporting.words import QUANTITIES

SAVED = Path(__file__).parents[1] / "fixtures" / "format_2"
AWKWARD = [
    *("a_b 5% R&D", "#1 $2 x^2 ~y", r"\input{x}", "a<b>c|d", "[1] first", "*star*", "τ ≥ σ₁²"),
    *("=1+1", "+A1", "-A1", "@A1", "1-2", "01", "#N/A", 'a--b "c" `d`'),
]
COUPLES = np.array([[80, 20], [30, 90]])
SAME = "surplus_coefficients[I(man_x == woman_x)]"


@pytest.fixture(scope="module")
def model():
    market = bm.read_market(COUPLES, labels={"man_x": [0, 1], "woman_x": [0, 1]}, couples_only=True)
    return bm.Model(market, "I(man_x == woman_x)")


@pytest.fixture(scope="module")
def point(model):
    return model.mle(progressbar=False)


@pytest.fixture(scope="module")
def saved():
    """Fits too short to converge. `replicates` has a scale that the data do not determine."""
    names = ("replicates", "exponents", "same_sex", "wages")
    return {name: bm.load(SAVED / f"{name}.nc") for name in names}


@pytest.fixture(scope="module")
def labelled(point):
    """A table with each awkward label on a row, and some on columns and in the notes."""
    one = bm.table({name: replace(point, remarks=[bm.Note(name)]) for name in AWKWARD[:2]})
    return one.loc[[SAME] * len(AWKWARD)].set_axis(AWKWARD)


def workbook(table):
    table.to_excel(file := io.BytesIO())
    return openpyxl.load_workbook(file).active


def everywhere(table):
    """The table's text in each format."""
    cells = " ".join(str(cell) for row in workbook(table).values for cell in row)
    latex = " ".join(re.findall(r"\{l\}\{\\footnotesize (.*)\} \\\\", table.to_latex()))
    return [" ".join(text.split()) for text in (repr(table), table.to_markdown(), cells, latex)]


def test_a_two_by_two_table_gives_the_log_odds_ratio_and_woolfs_error(point):
    value, error = np.log(80 * 90 / (20 * 30)), np.sqrt((1 / COUPLES).sum())
    table = bm.table({"mle": point}, uncertainty="se")
    assert isinstance(table, pd.DataFrame)
    assert table.loc[SAME, "mle"].lines == [f"{value:.3f}", f"({error:.3f})"]
    assert str(table.loc["Sample size", "mle"]) == "220"
    low, high = value - 1.96 * error, value + 1.96 * error
    narrow = bm.table(point, prob=0.95, digits=2, labels={SAME: "Alike"})
    assert str(narrow.loc["Alike", "estimate"]) == f"{value:.2f} [{low:.2f}, {high:.2f}]"
    assert narrow.notes[0] == "95% intervals in brackets."
    assert bm.table(point, prob=0.95).round(2).iloc[0, 0] == narrow.iloc[0, 0]
    assert table.astype(float).round(1).iloc[0, 0] == round(value, 1)
    assert workbook(table)["B2"].value == pytest.approx(value, rel=1e-5)


def test_fits_of_every_kind_have_their_draws_means_and_quantiles(saved):
    table = bm.table(saved, prob=0.8)
    for name, variable in (("exponents", "exponent_men"), ("wages", "sigma_firms")):
        draws, entry = saved[name].posterior[variable], table.loc[variable, name]
        assert_allclose([entry.value, *entry.spread], [draws.mean(), *draws.quantile([0.1, 0.9])])
        assert table.loc[variable].count() == 1
    assert table["same_sex"].count() == 3 + 1  # One triangle of the matrix, and the sample size.
    chosen = bm.table(saved, ["sigma_firms", "exponent_men"])
    assert list(chosen.index) == ["sigma_firms", "exponent_men", "Sample size"]


def test_fits_of_one_sample_are_compared(model):
    models = {"sorted": model, "random": model.replace(surplus="0")}
    fits = {k: m.fit(random_seed=0, cores=1, progressbar=False) for k, m in models.items()}
    table, compared = bm.table(fits), bm.compare(fits)
    assert_allclose(table.loc["ELPD"].astype(float), compared["elpd"][list(fits)])
    assert table.loc["ELPD difference", "random"].spread == (compared["dse"]["random"],)
    assert "†" not in repr(table)
    assert any(note.startswith("Under random: The model misfits") for note in table.notes)
    assert "The model misfits: Deviance" in bm.table(models["random"].mle()).to_markdown()


def test_parts_and_markets_are_columns(saved):
    fit = saved["exponents"]
    for result, dim, name in (
        (bm.decompose(fit), "part", "marriage_rate_men"),
        (bm.sorting(fit), "market", "homogamy"),
    ):
        table, means = bm.table(result), result[name].mean(("chain", "draw"))
        assert list(table.columns) == means[dim].to_numpy().tolist()
        assert_allclose(table.loc[QUANTITIES[name]].astype(float), means)
        assert table.loc[QUANTITIES[name]].iloc[0].marks == "†"
        assert list(bm.table({"a": result, "b": result}, name).columns) == ["a", "b"]


def test_the_measures_of_a_market_are_its_own_figures(model):
    table = bm.table(bm.sorting(model.market, draws=50), "homogamy")
    assert float(table.loc["Couples who are alike", "estimate"]) == pytest.approx((80 + 90) / 220)
    assert "Posterior" not in repr(table)


def test_counterfactuals_alone_side_by_side_and_averaged(saved):
    fit = saved["replicates"]
    shock = bm.counterfactual(fit, scale_men=0.9, by=())
    means = [part["couples"].mean() for part in (shock.baseline, shock.scenario, shock.change)]
    assert_allclose(bm.table(shock, "couples").loc["Number of couples"].astype(float), means)
    beside = bm.table({"fewer men": shock})
    assert_allclose(float(beside.loc["Number of couples", "fewer men"]), means[2])
    assert "Entries are changes from the baseline." in beside.notes
    both = bm.counterfactual({"a": fit, "b": fit}, scale_men=0.9, weights=[0.5, 0.5])
    averaged = bm.table(both).loc["Number of couples"].astype(float)
    assert_allclose(averaged[["change: a", "change: b"]], means[2])


@pytest.mark.parametrize(
    "operation",
    [
        lambda table: table,
        lambda table: table.loc[["sigma_men[20]"]].rename(columns=str.upper),
        lambda table: table.T.round(1),
        lambda table: table["short"],
        lambda table: table.loc["sigma_men[20]"].to_frame(),
        lambda table: table.drop("Sample size").sort_index().fillna("none"),
        lambda table: pd.concat([table[["point"]].iloc[:1], table], axis=1, keys=["a", "b"]),
        lambda table: pd.DataFrame({"mine": "yes"}, table.index).pipe(table.join),
        lambda table: pickle.loads(pickle.dumps(table)),
    ],
)
def test_doubts_are_published_whatever_pandas_has_done(saved, point, operation):
    table = operation(bm.table({"short": saved["replicates"], "point": point}))
    for text in everywhere(table):
        assert "Under short: The fit did not converge" in text
        assert "men: not determined by the data" in text
    assert r"$^\dagger$$^\ddagger$" in table.to_latex()


def test_only_what_is_doubted_is_marked(saved, point):
    table = bm.table([saved["replicates"], point, replace(point, converged=False)])
    assert table.loc["surplus_coefficients[man_age]", "(1)"].marks == "†"
    assert table.loc["sigma_men_coefficients[man_age]", "(1)"].marks == "†‡"
    assert [entry.marks for entry in table.loc[SAME].dropna()] == ["", "†"]


def test_latex_labels_are_escaped(labelled):
    body = labelled.to_latex().split("\\midrule\n")[1].splitlines()[: 2 * len(AWKWARD) : 2]
    assert [line.split(" & ")[0] for line in body[:7]] == [
        r"a\_b 5\% R\&D",
        r"\#1 \$2 x\textasciicircum{}2 \textasciitilde{}y",
        r"\textbackslash{}input\{x\}",
        r"a\textless{}b\textgreater{}c\textbar{}d",
        "{[}1{]} first",
        "{*}star{*}",
        r"$\tau$ $\geq$ $\sigma$\textsubscript{1}\textsuperscript{2}",
    ]
    assert r" & a\_b 5\% R\&D & " in labelled.to_latex().splitlines()[3]
    assert r"$\tau$ &" in labelled.rename({"01": r"$\tau$"}).to_latex(escape=False)


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex with booktabs, and pdftotext (texlive-latex-recommended, poppler-utils)",
)
def test_latex_compiles_and_prints_its_labels(labelled, saved, tmp_path):
    labelled.to_latex(tmp_path / "labels.tex", caption="Labels")
    greek = for_latex("".join(map(chr, (*range(0x391, 0x3A2), *range(0x3A3, 0x3AA)))))
    greek += for_latex("".join(map(chr, range(0x3B1, 0x3CA))))
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}\input{labels}"
        + bm.table(saved["replicates"]).to_latex(longtable=True)
        + rf"{greek}\end{{document}}"
    )
    for command in (["pdflatex", "-halt-on-error", "paper.tex"], ["pdftotext", "paper.pdf"]):
        done = subprocess.run(command, cwd=tmp_path, input=b"", capture_output=True)
        assert done.returncode == 0, done.stdout.decode(errors="replace")
    printed = (tmp_path / "paper.txt").read_text(encoding="utf-8")
    for text in ("5% R&D", "#1 $2", r"\input{x}", "a<b>c|d", "[1] first", "*star*", "a--b", "τ"):
        assert text in printed


def test_excel_labels_are_text(labelled):
    down, across = workbook(labelled)["A"][1::2], workbook(labelled.T)[1][1:]
    for cells in (down[: len(AWKWARD)], across):
        assert [cell.value for cell in cells] == AWKWARD
        assert all(cell.data_type == "s" and cell.quotePrefix for cell in cells)


def test_several_tables_share_a_workbook(point, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as writer:
        for name in ("first", "second"):
            bm.table({name: point}).to_excel(writer, sheet_name=name)
        with pytest.raises(bm.SpecificationError, match="another sheet_name"):
            bm.table(point).to_excel(writer, sheet_name="first")
    sheets = pd.read_excel(tmp_path / "t.xlsx", sheet_name=None, index_col=0)
    assert [list(sheet.columns) for sheet in sheets.values()] == [["first"], ["second"]]


def test_markdown_labels_are_text_to_a_parser(labelled):
    markdown_it = pytest.importorskip("markdown_it", reason="markdown-it-py is not installed")
    parser = markdown_it.MarkdownIt().enable(["table", "strikethrough"])
    firsts = re.findall(r"<tr>\n<td.*?>(.*)</td>", parser.render(labelled.to_markdown()))
    assert [html.unescape(cell) for cell in firsts[::2]] == AWKWARD

    @settings(derandomize=True, max_examples=60, deadline=None)
    @given(st.text("ab1 !#$&()*+-.:;<>@[\\]^_`|~"))
    def is_text(label):
        page = parser.render(f"| x |\n| - |\n| {for_markdown(label)} |")
        cell = re.search("<td>(.*)</td>", page)[1]
        assert "<" not in cell and html.unescape(cell) == label.strip()

    is_text()


def test_labels_name_parts_of_rows_and_join_rows_of_different_results(saved):
    words = {"surplus_coefficients": "Surplus", "man_age": "Age", "wages": "Jobs"}
    words |= {"exponent_men": "Shared", "sigma_firms": "Shared"}
    table = bm.table(saved, labels=words)
    assert {"Surplus: Age", "productivity[Age]", "affinity[Age, hours_2]"} <= set(table.index)
    assert list(table.loc["Shared"].dropna().index) == ["exponents", "Jobs"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": "sigma_firm"}, "sigma_firms"),
        ({"uncertainty": "sd"}, "interval, se"),
        ({"digits": -1}, "decimal places"),
        ({"prob": 90}, "between 0 and 1"),
        ({"labels": ["a"]}, "must map"),
        ({"labels": {"sigma_firms": "s", "sigma_workers": "s"}}, "Give each its own"),
        ({"results": {}}, "nothing"),
        ({"results": pd.DataFrame()}, r"without \.summary"),
    ],
)
def test_mistakes_are_refused(saved, options, message):
    with pytest.raises(bm.SpecificationError, match=message):
        bm.table(**{"results": saved["wages"]} | options)
