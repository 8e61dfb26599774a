"""What a run prints and writes, and what a second run makes of it."""

import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmatch as bm
from bayesmatch.study.file import read_study
from bayesmatch.study.folder import Folder

SCRIPT = "<script>alert(1)</script>"
TU = f"""
title = "{SCRIPT}"
[data]
file = "households.csv"
[sampling]
draws = 20
tune = 50
chains = 2
random_seed = 4321
[models.tu]
surplus = "man_group + I(man_group == woman_group)"
"""
IMPOSSIBLE = 'surplus = [[-inf, 0], [0, 0], [0, 0]]\nfrontier = "ETU"\n'
STUDY = f"""{TU}
[models.broken]
{IMPOSSIBLE}
[models.etu]
surplus = "man_group + I(man_group == woman_group)"
frontier = "ETU"
[counterfactuals.fewer_men]
scale_men = 0.9
by = "man_group"
robustness = {{ costly = {{ frontier = {{ kind = "ETU", tau = 0.2 }} }}, free = {{}} }}
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def first(command, write_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    result = command("run", write_study(folder, STUDY), "--out", folder / "out")
    result.folder = folder / "out"
    result.summary = (result.folder / "summary.txt").read_text(encoding="utf-8")
    result.page = Page((result.folder / "report.html").read_text(encoding="utf-8"))
    return result


@pytest.fixture
def copy(first, tmp_path):
    return shutil.copytree(first.folder, tmp_path / "out")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_failing_model_is_reported_while_the_others_finish(first):
    assert first.status == 1
    assert first.err.count("bayesmatch: error:") == 1
    for text in (first.err, first.out, first.page.text):
        assert "The fit of broken failed" in text
    assert names(first.folder / "fits") == ["etu.nc", "tu.nc"]
    assert "Under broken: no result" in first.page.text


def test_a_fit_that_did_not_converge_is_flagged(first):
    for text in (first.out, first.page.text, first.summary):
        text = " ".join(text.split())
        assert "NOT CONVERGED" in text
        assert "Model tu: The sampler did NOT converge" in text
        assert "The fit of etu did not converge, so these are not reliable" in text


def test_the_tables_hold_what_python_gives(first):
    def table(name, query):
        return pd.read_csv(first.folder / "tables" / f"{name}.csv").query(query)

    fits = {name: bm.load(first.folder / "fits" / f"{name}.nc") for name in ("tu", "etu")}
    summary, shock = fits["tu"].summary(), bm.counterfactual(fits["etu"], scale_men=0.9)
    assert_allclose(table("estimates", "model == 'tu'")[summary.columns], summary)
    for name, expected in (("totals", shock.summary()), ("details", shock.summary("man_group"))):
        assert_allclose(
            table(f"counterfactual_{name}", "model == 'etu'")[expected.columns], expected
        )
    assert sorted(table("comparison", "rank >= 0")["model"]) == ["etu", "tu"]


def test_the_models_stand_beside_their_average(first):
    fits = {name: bm.load(first.folder / "fits" / f"{name}.nc") for name in ("tu", "etu")}
    shock = bm.counterfactual(fits, scale_men=0.9)
    table = pd.read_csv(first.folder / "tables" / "counterfactual_models.csv")
    for name, own in (shock.models | {"weighted average": shock}).items():
        rows, expected = table[table["model"] == name], own.summary()
        assert_allclose(rows[expected.columns], expected)
        assert_allclose(rows["weight"], shock.weights.get(name, 1))
    totals = pd.read_csv(first.folder / "tables" / "counterfactual_totals.csv")
    assert set(totals["model"]) == {"tu", "etu"}
    for text in (first.out, first.page.text):
        assert "weighted average" in text


def test_the_findings_fit_a_screen_and_have_the_librarys_figures(first):
    lines = [line for line in first.out.splitlines() if str(first.folder) not in line]
    assert len(lines) <= 60
    assert max(map(len, lines)) <= 100
    assert "surplus_coefficients" not in first.out.partition("Read with care")[0]
    etu = bm.load(first.folder / "fits" / "etu.nc")
    rate = bm.counterfactual(etu, scale_men=0.9).summary().loc["marriage_rate_women"]
    for start, wanted in (
        ("Transferability tau", etu.summary("tau").iloc[0][["mean", "5%", "95%"]]),
        ("etu  .*\\(", 100 * rate[["change", "5%", "95%"]]),
    ):
        line = next(line for line in lines if re.match(start, line))
        printed = re.findall(r"[-+]?\d[\d.]*", line)[-3:]
        half_a_digit = 0.5 * 10 ** -len(printed[0].partition(".")[2])
        assert_allclose(list(map(float, printed)), wanted, atol=half_a_digit)


def test_the_page_opens_with_the_findings_in_words(first):
    opening = first.page.text.partition("In full")[0]
    for expected in ("broken FAILED", "no clear lead", "Transferability τ", "in number of c"):
        assert expected in opening.partition("Read from")[0]
    assert "Women's marriage rate, percentage points" in opening
    assert "marriage_rate" not in first.page.text
    assert "Number of men" in first.page.text
    assert "Number of women" not in first.page.text  # the scenario cannot change it


def test_robustness_has_a_row_for_each_assumption(first):
    table = pd.read_csv(first.folder / "tables/robustness.csv")
    assert {"costly", "free"} <= set(table["assumption"])
    assert "costly" in first.summary and "costly" in first.page.text


def test_the_summary_keeps_every_table(first):
    assert first.summary.startswith(first.out.partition("\n\n")[0])
    for expected in ("surplus_coefficients[man_group[T.=1+1]]", "marriage_rate_men", "elpd_diff"):
        assert expected in first.summary


def test_labels_stay_text_in_a_spreadsheet(first):
    table = pd.read_csv(first.folder / "tables" / "fitted.csv")
    assert set(table["man_group"].dropna()) == {"'=1+1", SCRIPT}
    assert set(table["man_age"].dropna()) == {-1, 30}
    assert table["residual"].min() < 0
    for path in (first.folder / "tables").iterdir():
        assert '"=' not in path.read_text(encoding="utf-8")


def test_the_page_is_complete_inert_and_self_contained(first):
    page = first.page
    assert "script" not in page.tags
    assert "Surplus: man_group[T.=1+1]" in page.text
    assert f"Number of couples ({SCRIPT})" in page.text
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert "url(" not in page.text
    assert page.tags.count("img") == 1 + 4 + 6 + 1 + 2  # findings, TU, ETU, ranks, scenario
    for expected in ("effective sample", 'Prior("Normal"', "Deviance", "predicts best", "4321"):
        assert expected in page.text
    assert f"bayesmatch{bm.__version__}" in page.text


@pytest.mark.slow
def test_a_browser_finds_no_script_in_the_page(first, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = (first.folder / "report.html").as_uri()
    arguments = [browser, *flags.split(), f"--user-data-dir={tmp_path}", address]
    page = Page(subprocess.run(arguments, capture_output=True, text=True, check=True).stdout)
    assert "script" not in page.tags
    assert f"Number of couples ({SCRIPT})" in page.text


def test_a_second_run_reuses_fits_and_leaves_nothing_stale(command, write_study, copy):
    saved = (copy / "fits" / "tu.nc").stat().st_mtime_ns
    (copy / "fits" / ".tu.nc.1234.partial").touch()
    (copy / "notes.txt").write_text("mine")
    study = write_study(copy.parent, f"{TU}[models.etu]\n{IMPOSSIBLE}")
    result = command("run", study, "--out", copy, "--verbose")
    for expected in (
        "effective sample",
        'Prior("Normal"',
        "surplus_coefficients[",
        "Fits the data",
    ):
        assert expected in result.out
    assert "tu: reusing" in result.err
    assert "etu: its specification changed" in result.err
    assert (copy / "fits" / "tu.nc").stat().st_mtime_ns == saved
    assert (names(copy / "fits"), names(copy / "outdated")) == (["tu.nc"], ["etu.nc"])
    assert names(copy / "tables") == ["diagnostics.csv", "estimates.csv", "fitted.csv"]
    assert "fewer_men" not in (copy / "report.html").read_text(encoding="utf-8")
    assert (copy / "notes.txt").read_text() == "mine"


def reuse(study, out, name="tu"):
    study = read_study(study)
    return Folder(out).reuse(name, study.models[name], study.settings[name])


@pytest.mark.parametrize(
    ("setting", "table", "reason"),
    [
        (("", ""), (",95", ",96"), "data changed"),
        (("", ""), ("=1+1", "=1+2"), "data changed"),
        (("", ""), (",-1,", ",-2,"), "data changed"),
        (('.csv"', '.csv"\nsample_size = 99'), ("", ""), "data changed"),
        (("man_group + ", ""), ("", ""), "specification changed"),
        (
            ("[models.tu]", "[models.tu]\npriors.Intercept.distribution = 'Normal'"),
            ("", ""),
            "spec",
        ),
        (("4321", "4322"), ("", ""), "settings changed"),
        (("tune = 50", "tune = 51"), ("", ""), "settings changed"),
    ],
)
def test_any_change_makes_a_fit_outdated_until_undone(write_study, copy, setting, table, reason):
    assert reason in reuse(write_study(copy.parent, TU.replace(*setting), *table), copy)
    assert not (copy / "fits" / "tu.nc").exists()
    assert isinstance(reuse(write_study(copy.parent, TU), copy), bm.Fit)
    assert (copy / "fits" / "tu.nc").exists()


@pytest.mark.parametrize("saved", [{}, {"backend": "tape"}])
def test_the_backend_plays_no_part_in_reuse(write_study, copy, saved):
    fit = bm.load(copy / "fits" / "tu.nc")
    settings = {key: value for key, value in fit.settings.items() if key != "backend"}
    fit.idata["posterior"].attrs["settings"] = json.dumps(settings | saved)
    fit.save(copy / "fits" / "tu.nc")
    model = read_study(write_study(copy.parent, TU)).models["tu"]
    found = Folder(copy).reuse("tu", model, settings | {"backend": "pytensor"})
    assert found.settings == settings | saved


def test_a_damaged_fit_is_not_reused(write_study, copy):
    os.truncate(copy / "fits" / "tu.nc", 1000)
    assert "cannot be read" in reuse(write_study(copy.parent, TU), copy)


def test_simulated_data_are_called_simulated_everywhere(command, write_study, copy):
    recipe = '[data.simulate]\nmodel = { surplus = "1" }\nparameters = { surplus = -1 }\n'
    result = command("run", write_study(copy.parent, TU + recipe), "--out", copy)
    assert result.status == 0
    assert names(copy / "outdated") == ["etu.nc", "tu.nc"]
    assert "(simulated data)" in result.out
    for path in (copy / "report.html", copy / "summary.txt", *(copy / "tables").iterdir()):
        assert "simulated" in "".join(path.read_text(encoding="utf-8").splitlines()[:9])
    assert "simulated" in repr(bm.load(copy / "fits" / "tu.nc").model.market)
