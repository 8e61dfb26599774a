"""Verdicts are data: they travel with results, and no code reads their words."""

import copy
import hashlib
import json
import pickle
import re
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from wrong_truths import FORMULA, SHORTAGE, cell_noise

import bayesmatch as bm
from bayesmatch import notes
from bayesmatch.reporting import findings, sections
from bayesmatch.reporting.counterfactuals import describe_counterfactual
from bayesmatch.reporting.document import Section
from bayesmatch.reporting.measures import describe_measures
from bayesmatch.reporting.models import describe_model
from bayesmatch.reporting.table_formats import Entry

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore:.*not reliable", "ignore:.*Pareto shapes")


@cache
def troubled_fits():
    """One that misfits, and one whose τ is undetermined. With one chain, neither converges."""
    market = cell_noise(np.random.default_rng(0)).market
    models = {
        "rigid": bm.Model(market, FORMULA),
        "free": bm.Model(market, f"{FORMULA} + cells()", frontier=bm.ETU()),
    }
    options = {"tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}
    return {name: model.fit(100, **options) for name, model in models.items()}


def test_a_note_is_a_string_that_keeps_its_code_wherever_it_goes():
    note = bm.Note("τ is loose.", "undetermined", "Add markets.", ["tau"])
    assert note == "τ is loose. Add markets." and note.severity == "warning"
    (stored,) = notes.from_json(notes.to_json([note]))
    for moved in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note), stored):
        assert moved == note and vars(moved) == vars(note)
    assert vars(note.prefixed("Under etu: ")) == vars(note) | {"finding": "Under etu: τ is loose."}
    with pytest.raises(bm.SpecificationError, match="Did you mean 'misfit'"):
        bm.Note("It is off.", "misfits")


def test_the_manual_lists_every_code_under_its_severity():
    page = (ROOT / "docs/notes.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)` \| (info|caution|warning) \|", page, re.MULTILINE))
    assert listed == notes.SEVERITIES


def test_every_result_carries_its_verdicts_as_notes():
    fits = troubled_fits()
    rigid, shock = fits["rigid"], {"scale_men": SHORTAGE, "draws": 10}
    results = [
        rigid,
        rigid.summary(),
        rigid.model.mle(),
        bm.check(rigid),
        bm.compare(fits),
        bm.sorting(rigid, draws=10),
        bm.sorting(bm.counterfactual(rigid, **shock)),
        bm.counterfactual(fits, **shock),
        bm.anchor(rigid, frontier=bm.ETU(1)),
        bm.robustness(rigid, [bm.ETU(1)], **shock),
        bm.table(fits),
    ]
    for result in results:
        assert all(isinstance(note, bm.Note) for note in result.notes), type(result)
        assert "misfit" in [note.code for note in result.notes], type(result)
    assert [note.parameters for note in fits["free"].undetermined] == [("tau",)]


def test_measures_can_still_be_written_to_a_file(tmp_path):
    found = bm.sorting(troubled_fits()["rigid"], draws=5)
    assert type(found.draws.attrs["notes"]) is str
    found.draws.drop_vars("is_estimate", errors="ignore").to_netcdf(tmp_path / "a.nc")


def verdicts():
    """All that the package decides of those fits, without any wording of a note."""
    fits = {
        name: bm.Fit(fit.model.replace(), fit.idata) for name, fit in troubled_fits().items()
    }  # so that every note is made anew
    shock = {"scale_men": SHORTAGE, "draws": 10}
    models = [describe_model(name, fit.model, fit) for name, fit in fits.items()]
    comparison = sections.describe_comparison(fits)
    analyses = [
        describe_counterfactual("shortage", shock, fits),
        describe_measures("ages", "sorting", {"draws": 10}, fits),
    ]
    found = findings.gather(Section("Data"), models, comparison, analyses)
    table = bm.table(fits)
    return {
        "models": [(m.converged, m.fits, m.undetermined, m.evidence_for) for m in models],
        "blocks": [[(b.kind, b.only) for b in s.blocks] for s in (*models, comparison, *analyses)],
        "findings": [block.kind for block in found.blocks],
        "headlines": [(line.label, line.result, line.is_alarm) for line in found.headlines],
        "doubts": re.findall(
            r"NOT converge|misfits|do not determine every", found.headlines[-1][2]
        ),
        "marks": [cell.marks for cell in table.to_numpy().flat if isinstance(cell, Entry)],
        "footnotes": [(note.code, note[0] in "†‡") for note in table.notes],
        "lead": bm.compare(fits).clear_lead,
        "weights": bm.counterfactual(fits, **shock).weights,
    }


@pytest.mark.filterwarnings("ignore::bayesmatch.errors.BayesmatchWarning")
def test_changing_the_wording_of_every_note_changes_no_verdict(monkeypatch):
    before, make = verdicts(), bm.Note.__new__
    assert [own[:3] for own in before["models"]] == [(False, False, []), (False, True, ["tau"])]
    assert {"†", "†‡"} <= set(before["marks"]) and len(before["doubts"]) == 3

    def garbled(text):
        sign = text[0] if text[:1] in ("†", "‡") else ""
        return text and sign + hashlib.sha256(text.encode()).hexdigest()

    def reworded(cls, finding, code="method", advice="", parameters=()):
        return make(cls, garbled(finding), code, garbled(advice), parameters)

    monkeypatch.setattr(bm.Note, "__new__", reworded)
    assert "misfit" not in bm.Note("The model misfits.", "misfit")
    assert verdicts() == before


@pytest.mark.parametrize("fixture", ["format_1/scaled.nc", "format_2/exponents.nc"])
def test_the_notes_of_earlier_formats_get_their_codes(fixture, tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures" / fixture, tmp_path)
    names = ("surplus_coefficients[I(a in [1, 2])]", "slope", "gap_by_market[1990, x]")
    text = (
        f"{', '.join(names)}: not determined by the data. The likelihood does not depend on them."
    )
    with h5py.File(path, "r+") as file:
        file["posterior"].attrs["unused_parameters"] = json.dumps([text])
    bm.load(path).save(tmp_path / "again.nc")
    for fit in (bm.load(path), bm.load(tmp_path / "again.nc")):
        assert all(isinstance(note, bm.Note) for note in (*fit.notes, *fit.model.market.notes))
        (note,) = (note for note in fit.undetermined if note == text)
        assert note.parameters == names


def test_a_warning_of_the_reader_keeps_its_severity_in_a_saved_market():
    table = cell_noise(np.random.default_rng(0)).market.to_frame()
    with pytest.warns(bm.BayesmatchWarning):
        market = bm.read_market(table.assign(count=table["count"] + 0.5, remark="x"))
    again = bm.Market.from_dataset(market.to_dataset())
    assert {note.code for note in market.notes} == {"data", "suspect_data"}
    assert [vars(note) for note in again.notes] == [vars(note) for note in market.notes]
