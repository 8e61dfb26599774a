"""Bars appear on a terminal once work has lasted a moment, and nowhere else."""

import io
import sys
import time

import pytest
from simulated import model_of

import bayesmatch as bm
from bayesmatch import progress

pytestmark = pytest.mark.filterwarnings("ignore:.*not reliable")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written(monkeypatch, stream, work, delay=0.0):
    monkeypatch.setattr(progress, "_DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def two_fits(**options):
    bm.fit_many([model_of(), model_of()], draws=10, tune=10, chains=1, **options)


def test_each_long_step_of_a_fit_has_a_bar_with_the_time_left(monkeypatch):
    text = written(monkeypatch, Terminal(), two_fits)
    for label in ("Fitting the models", "Finding the mode", "the pointwise likelihood", " left"):
        assert label in text


def test_so_has_maximum_likelihood(monkeypatch):
    assert "Maximising the likelihood" in written(monkeypatch, Terminal(), model_of().mle)


def test_a_log_file_gets_no_bar(monkeypatch):
    text = written(monkeypatch, io.StringIO(), two_fits)
    assert "Sampling" in text and "\r" not in text and "%|" not in text


def test_bars_can_be_turned_off(monkeypatch):
    assert not written(monkeypatch, Terminal(), lambda: two_fits(progressbar=False))
    assert not written(monkeypatch, Terminal(), lambda: model_of().mle(progressbar=False))


def test_quick_work_shows_nothing(monkeypatch):
    assert not written(monkeypatch, Terminal(), model_of().mle, delay=1e6)


def test_work_that_cannot_report_moves_with_the_clock_and_outgrows_its_guess(monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    screen = Terminal()

    def work():
        with progress.task("Compiling", 1e-6, by_clock=True):
            for _ in range(1000):
                if screen.getvalue().count("Compiling") > 2:
                    break
                time.sleep(0.01)

    text = written(monkeypatch, screen, work)
    assert any(f"Compiling  {tens}" in text for tens in "6789") and "Compiling 100" not in text
