"""The page, read back by a parser."""

import re
from base64 import b64decode
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from report_runs import (
    DOLLARS,
    LONG,
    SCRIPT,
    assessed,
    field,
    hopeless,
    inputs,
    messy,
    noisy,
    quick,
)

from skdgp._report import html, importance, plots
from skdgp._report.design import Design
from skdgp._report.policy import INPUTS
from skdgp._report.subject import Subject

SECTIONS = ["verdict", "structure", "predictions", "inputs", "slices", "failed", "next"]


class Page(HTMLParser):
    """``text`` and ``rows`` are by section. Every element must be closed in its turn."""

    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.open, self.section = source, [], [], None
        self.text, self.rows = {None: ""}, {}
        self.feed(source)
        assert not self.open

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self.open += [tag] * (tag not in ("meta", "img"))
        if tag == "section":
            self.section = dict(attrs)["id"]
            self.text[self.section], self.rows[self.section] = "", []
        if tag == "tr":
            self.rows[self.section].append([])

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.text[self.section] += data + " "
        if "tr" in self.open:
            self.rows[self.section][-1].append(data)

    @property
    def images(self):
        return [attrs for tag, attrs in self.tags if tag == "img"]

    @property
    def plot_texts(self):
        drawings = (b64decode(own["src"].partition(",")[2]) for own in self.images)
        return [text for svg in drawings for text in ElementTree.fromstring(svg).itertext()]


@cache
def messy_page():
    labels = pd.Series([f"<i>{k}" for k in range(44)], index=np.arange(44)[::-1])
    options = {"notes": [SCRIPT], "row_labels": labels, "units": {"load": "<kN>"}}
    with plt.rc_context({"text.usetex": True}):  # which must play no part
        return Page(html(messy()[0], title=f"</title>{SCRIPT}", **options))


@cache
def field_page():
    own = field()[0]
    return Page(html(own, title="u", units=dict.fromkeys(own.names, "mm")))


@pytest.mark.parametrize("make", [messy_page, field_page])
def test_the_page_is_whole_and_stands_alone(make):
    page = make()
    assert list(page.rows) == SECTIONS
    assert "could not be made" not in page.source
    assert not re.search(r"\bnan\b", " ".join(page.text.values()), re.IGNORECASE)
    assert not {"script", "link", "iframe", "b", "i"} & {tag for tag, _ in page.tags}
    links = {attrs["href"] for _, attrs in page.tags if "href" in attrs}
    assert links == {f"#{key}" for key in SECTIONS[1:]}
    assert "url(" not in page.source
    assert len(page.images) >= 6
    assert all(own["src"].startswith("data:") and own["alt"] for own in page.images)
    assert not plt.get_fignums()


def test_users_words_come_through_as_they_are_in_text_and_plots():
    page = messy_page()
    assert f"</title>{SCRIPT}" in page.text[None]
    assert SCRIPT in page.text["verdict"]
    assert [DOLLARS, f"{SCRIPT}, rare and 钛 "] in page.rows["structure"]
    assert {DOLLARS, "load (<kN>)", "钛 ", 'Actual "stress" & <b>'} <= set(page.plot_texts)
    assert any(text.startswith("a long name") for text in page.plot_texts)
    assert max(len(text.strip()) for text in page.plot_texts if "a long" in text) <= 30


def test_failed_and_discounted_runs_are_listed_by_their_labels():
    page, y = messy_page(), messy()[1]
    rows = [row for row in page.rows["failed"] if row[0] != "Run"]
    assert [row[0] for row in rows] == [f"<i>{k}" for k in (*np.flatnonzero(y.isna()), 5)]
    assert rows[-1][1] == "-999"
    assert any("chance that a run fails, over load" in own["alt"] for own in page.images)
    assert [row[:3] for row in field_page().rows["failed"]][-1] == ["4", "3", "-999"]


def test_an_input_is_sliced_where_it_applies():
    (alt,) = (own["alt"] for own in messy_page().images if f"as {LONG} changes" in own["alt"])
    low, high = map(float, re.findall(r"between (\S+) and (\S+)", alt)[0])
    assert high - low == pytest.approx(np.ptp(messy()[0].X[LONG].dropna()) / 2, abs=0.05)


def test_a_field_has_the_unit_and_the_axis_of_its_columns():
    page = field_page()
    assert " mm" in page.text["verdict"]
    assert {"u (mm)", "2.0"} <= set(page.plot_texts)
    assert [row[0] for row in page.rows["inputs"]] == ["Input", "a", "b"]


def test_next_runs_are_ones_that_can_be_made():
    rows = {name: cells for name, *cells in messy_page().rows["next"]}
    assert all(0 <= float(load) < 0.85 for load in rows["load (<kN>)"])
    assert all(re.fullmatch(r"2024-0[12]-\d\d", day) for day in rows["day"])
    (gappy,) = (cells for name, cells in rows.items() if name.startswith("a long"))
    assert [cell == "(empty)" for cell in gappy] == [level == SCRIPT for level in rows[DOLLARS]]


def test_shares_are_the_true_ones_by_the_full_and_the_quick_method(monkeypatch):
    own = noisy()[0]
    design, rng = Design(own, np.arange(42)), np.random.default_rng(0)
    full = importance.importance_of(design, rng)
    parts = ([1, 2] * np.ptp(own.X.to_numpy(), axis=0)) ** 2
    assert full.method[0] == importance.SOBOL
    assert_allclose([full.shares[0, 1], full.alone[1]], [parts / parts.sum()] * 2, atol=0.01)
    less = importance.SOBOL_ROWS * (2 + 2) * 42 * 2 - 1  # for 2 inputs, 42 runs and 2 targets
    monkeypatch.setattr(importance, "INPUTS", replace(INPUTS, most_work=less, quick_rows=4000))
    hasty = importance.importance_of(design, rng)
    parts = [1, 4] * own.X.var().to_numpy()
    assert hasty.method[0] == importance.QUICK
    assert_allclose(hasty.shares[0, 1], parts / (own.X.a + 2 * own.X.b).var(), atol=0.05)


def test_fractions_that_sum_to_one_get_shapley_effects_and_runs_that_do_too():
    X = pd.DataFrame(np.random.default_rng(0).dirichlet([1] * 4, 20), columns=list("abcd"))
    subject = Subject.of(assessed(quick(), X, X.a), None, None)
    assert subject.importance.method[0] == importance.SHAPLEY
    assert subject.importance.ranked(slice(None))[0] == 0
    assert_allclose(subject.design.next_runs(subject.rng()).sum(axis=1), 1)


def test_a_hopeless_table_gets_no_effects_to_read_into_and_the_same_page_twice():
    calls = []
    page = Page(html(hopeless(), title="", progress=lambda *own: calls.append(own)))
    assert "learnt little or nothing" in page.text["verdict"]
    assert "This is left out" in page.text["inputs"]
    assert page.rows["inputs"] == page.rows["next"] == []
    assert calls == [(k, 6) for k in range(1, 7)]
    assert page.source == html(hopeless(), title="")


@pytest.mark.parametrize(
    ("y", "words"),
    [
        ([0.1] * 6, "The output never changes"),
        ([1, 3, 2, 5, 4], "too few runs to judge"),
        ([1] + [np.nan] * 5, "No run could be held out"),
    ],
)
def test_tables_with_little_in_them_get_a_page(y, words):
    page = Page(html(assessed(quick(), inputs(len(y), "a"), pd.Series(y, dtype=float)), title=""))
    assert words in page.text["verdict"]
    assert "could not be made" not in page.source


def test_the_page_is_bounded_for_many_targets_inputs_and_failures(monkeypatch):
    """The held-out errors and the shares are made up, and plots are counted but not drawn."""
    X = inputs(44, [f"x{j}" for j in range(25)])
    y = X.iloc[:, :8].add_prefix("y").where(X.x0 < X.x0.median())
    own = assessed(quick(optimizer=None), X, y)
    own = replace(own, held=own.held._replace(mean=np.nan_to_num(own.Y) + 0.001))
    made_up, drawn = importance.Importance(np.full((3, 8, 25), 0.04), None, np.ones(8), []), []
    monkeypatch.setattr(Subject, "importance", made_up)
    monkeypatch.setattr(plots, "figure", lambda *args, **_: drawn.append(args) or "")
    monkeypatch.setattr(plots, "failures", lambda *_: "")
    monkeypatch.setattr(Design, "next_runs", lambda *_: X[:5])
    page = Page(html(own, title=""))
    assert not re.findall("could not be made[^<]*", page.source)
    assert len(drawn) == 6 * 2 + 12
    assert "least accurate 6 of the 8 targets" in page.text["predictions"]
    assert "first 20 of the 22 failed runs" in page.text["failed"]
    assert "first 20 of the 25 inputs" in page.text["inputs"]
    assert [row[0] for row in page.rows["inputs"][-2:]] == ["yx6", "yx7"]


def test_a_part_that_fails_says_why_and_the_rest_still_comes(monkeypatch):
    def fail(*_, **__):
        raise MemoryError("no <room>")

    monkeypatch.setattr(importance, "sobol_indices", fail)
    monkeypatch.setattr(plots.EmulationDisplay, "plot", fail)
    page = Page(html(noisy()[0], title=""))
    assert "could not be made: no <room>" in page.text["inputs"]
    assert "A plot could not be made: no <room>" in page.text["predictions"]
    assert len(page.images) == 2 + 4
    assert len(page.rows["next"]) == 3


def test_labels_for_other_runs_are_refused():
    with pytest.raises(ValueError, match="row_labels has 2 entries, for 30 runs"):
        html(hopeless(), title="", row_labels=["a", "b"])


def test_the_marks_of_many_levels_do_not_overlap():
    x, ax = np.arange(40.0), plt.figure(figsize=(4, 3), dpi=72).subplots()
    display = plots.SliceDisplay(x=x, mean=x, lower=x, upper=x, levels=[*map(str, x)]).plot(ax)
    assert 0 < display.line_.get_markersize() < ax.bbox.width / 40
