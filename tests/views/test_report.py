"""The report page, the figure and the notebook view, read back as their readers would."""

import base64
import io
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import pasd
from pasd.anomaly.events import Scored
from pasd.cli.summary import Review, summary_of
from pasd.io.source import Source
from pasd.io.source_axes import source_axes
from pasd.views import anomalies
from pasd.views.page.score_map import drawn_map
from pasd.views.planes import Plane
from pasd.views.spectra import fibre_keys, spectra

pytestmark = pytest.mark.filterwarnings("ignore::pasd.ConvergenceWarning")
VERBS = {"Decomposition": "decompose", "Restoration": "restore", "Foreground": "foreground"}
YELLOW, PAPER = (233, 196, 106), (247, 247, 247)
MARKUP = '</script><img src=x onerror="alert(1)">{{ 7*7 }} $\\x$'


class Page(HTMLParser):
    """Its tags, its text, and those of its pictures and words that are not hidden."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.texts, self.shown, self.visible = html, [], [], [], []
        self.hidden_until = None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if "hidden" in attributes:
            self.hidden_until = tag
        if tag == "img" and not self.hidden_until:
            file = io.BytesIO(base64.b64decode(attributes["src"].split(",")[1]))
            self.shown.append(np.asarray(Image.open(file).convert("RGB")))

    def handle_endtag(self, tag):
        if tag == self.hidden_until:
            self.hidden_until = None

    def handle_data(self, text):
        self.texts.append(text.strip())
        if not self.hidden_until:
            self.visible.append(text.strip())

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def report(data, result, **known):
    source = Source(array=data, **{"path": Path("data.npy"), "format": "npy"} | known)
    result = replace(result, _axes=source_axes(source)) if source.axes else result
    summary = summary_of(VERBS[type(result).__name__], source, result, 1.0)
    html, verdict = Review(source, result).report(summary)
    return Page(html), verdict


def split(low_rank, sparse=0, observed=None):
    """A decomposition with known parts, whatever a solver would make of them."""
    zeros = np.zeros_like(low_rank)
    return pasd.Decomposition(
        low_rank=low_rank,
        sparse=zeros + sparse,
        noise=zeros,
        observed=observed,
        method="tucker",
        modes=tuple(range(zeros.ndim)),
        ranks=(1,) * zeros.ndim,
        noise_level=0.0,
        threshold=1e-9,
        converged=True,
        history=(pasd.Iteration(1, 0.0, 0.0, ()),),
        warnings=(),
    )


def ranked(page):
    return [text for text in page.texts[page.texts.index("Most anomalous slices") :] if text]


def uniform(*shape):
    return np.random.default_rng(0).random(shape)


def likeness(picture, values):
    return np.corrcoef(picture.ravel(), values.ravel())[0, 1]


@pytest.fixture(scope="module")
def solved(easy):
    return pasd.decompose(easy.tensor)


@pytest.fixture(scope="module")
def clip():
    frames = np.repeat(0.4 * uniform(1, 24, 32, 3), 10, axis=0)
    for time in range(10):
        frames[time, 8:16, 2 * time : 2 * time + 6] = 1, 0.9, 0.8
    return frames


@pytest.fixture
def plt():
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


def test_an_exact_split_is_called_exact_with_its_ranks_and_outliers(easy, solved):
    page, verdict = report(easy.tensor, solved)
    assert verdict.startswith("Exact split")
    assert "3 × 3 × 3" in verdict
    assert f"{np.mean(easy.sparse != 0):.1%}".replace(".0%", "%") in verdict
    assert verdict.partition(": ")[2] in page.texts
    assert sum(path.get("class") == "rule" for path in page.all("path")) == 3


def test_only_the_low_rank_axes_are_given_a_rank():
    data = uniform(20, 5, 6)
    result = replace(split(data), modes=(0,), ranks=(2, 5, 6))
    assert "rank 2 along day" in report(data, result, axes=("day", "b", "c"))[1]


def test_a_tubal_rank_is_called_so_and_is_not_marked_on_the_unfoldings():
    rng = np.random.default_rng(0)
    left, right = (np.fft.fft(rng.standard_normal((30, 2, 5))) for _ in range(2))
    data = np.fft.ifft(np.einsum("irk,jrk->ijk", left, right)).real
    page, verdict = report(data, pasd.decompose(data, method="tnn"))
    assert verdict.startswith("Exact split: the data has tubal rank 2 ")
    assert "tubal rank" in page.texts
    assert not [text for text in page.texts if text.startswith("rank")]


def test_an_approximate_split_gives_the_variance_explained():
    data = pasd.synthetic((30, 30, 30), 2, 0.03, noise=0.3).tensor
    _, verdict = report(data, pasd.decompose(data, method="tucker"))
    explained = re.match(r"Approximate split: .* explains ([\d.]+)%", verdict)
    assert float(explained[1]) == pytest.approx(100 / 1.09, abs=1)


@pytest.mark.parametrize(
    ("kind", "options", "start", "advice"),
    [
        ("noise", {"method": "tucker"}, "No low-rank structure", "--modes"),
        ("noise", {"method": "pasd"}, "No low-rank structure", "--method auto"),
        ("easy", {"method": "pasd", "max_iter": 2}, "Not converged", "--max-iter"),
        ("easy", {"method": "tucker", "rank": 2}, "Split at the given rank", "--rank"),
        ("zero", {}, "Nothing to split", "read"),
    ],
)
def test_a_failure_is_named_with_what_to_try(easy, kind, options, start, advice):
    data = {"noise": uniform(16, 16, 16) - 0.5, "easy": easy.tensor, "zero": np.zeros((5, 6))}[kind]
    _, verdict = report(data, pasd.decompose(data, **options))
    assert verdict.startswith(start)
    assert advice in verdict
    assert verdict.count(". ") <= 2


@pytest.mark.parametrize(
    ("shape", "picture", "sliders"),
    [
        ((2, 2), np.s_[:, :], 0),
        ((1, 20, 1, 30), np.s_[0, :, 0], 0),
        ((9, 20, 30), np.s_[4], 1),
        ((20, 20, 51), np.s_[..., 25], 1),
        ((20, 30, 2), np.s_[..., 1], 1),
        ((3, 20, 30, 5), np.s_[1, ..., 2], 2),
        ((3, 4, 5, 20, 30), np.s_[1, 2, 2], 3),
        ((20, 30, 3), np.s_[:], 0),
        ((5, 20, 30, 3), np.s_[2], 1),
    ],
)
def test_any_order_shows_its_middle_slice(shape, picture, sliders):
    data = uniform(*shape)
    page, _ = report(data, split(data))
    shown = page.shown[0] if data[picture].ndim == 3 else page.shown[0][..., 0]
    assert shown.shape == data[picture].shape
    assert likeness(shown, data[picture]) > 0.999
    assert len(page.all("input")) == sliders


def test_channels_may_come_first():
    data = uniform(3, 20, 30)
    assert likeness(report(data, split(data))[0].shown[0], np.moveaxis(data, 0, -1)) > 0.999


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200, 1j])
def test_the_pictures_share_a_scale_that_one_wild_value_does_not_wash_out(unit):
    low_rank, sparse = unit * uniform(20, 30), unit * np.zeros((20, 30))
    sparse[3, 4], sparse[5, 6] = unit * 1e30, unit * -0.01
    observed = np.ones((20, 30), bool)
    observed[7, 8] = False
    data = low_rank + sparse
    data[9, 10] = np.nan
    page, _ = report(data, replace(split(low_rank, sparse, observed), threshold=0.0))
    given, estimate, marks = page.shown
    assert np.abs(estimate[..., 0] - 255 * uniform(20, 30)).max() < 4
    special = [[3, 4], [5, 6], [7, 8], [9, 10]]
    assert np.argwhere((given != estimate).any(-1)).tolist() == special
    assert np.argwhere((marks != PAPER).any(-1)).tolist() == special
    assert tuple(given[7, 8]) == tuple(given[9, 10]) == YELLOW
    assert (marks[5, 6, 2] > marks[5, 6, 0]) == (unit != 1j)
    assert not re.search(r"\b(nan|inf)\b", re.sub('src="[^"]*"', "", page.html))


@pytest.mark.parametrize("size", [5e-324, 1.7e308])
def test_the_ends_of_the_floating_range_can_be_drawn(plt, size):
    data = size * np.outer([1, -1, 1, -1], np.ones(5))
    assert report(data, split(data))[1].startswith("Exact split")
    split(data).plot().canvas.draw()


def test_a_faint_slice_gets_a_scale_of_its_own():
    data = uniform(3, 10, 12) * np.reshape([1, 0.02, 1], (3, 1, 1))
    assert np.ptp(report(data, split(data))[0].shown[0]) == 255


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_scan_is_upright_however_it_is_stored(tmp_path, order, sense):
    body = uniform(11, 13, 9)  # towards the right, the front and the top
    stored = body[::sense, ::sense].transpose(order)
    affine = np.diag([sense, sense, 1, 1])[:, [*order, 3]]
    nibabel.save(nibabel.Nifti1Image(stored, affine), tmp_path / "scan.nii")
    known = vars(pasd.read(tmp_path / "scan.nii")).copy()
    page, _ = report(known.pop("array"), split(stored), **known)
    assert likeness(page.shown[0][..., 0], np.rot90(body[..., 4])) > 0.999


@pytest.mark.parametrize("shape", [(40000, 60), (70, 170, 190), (1000, 1000, 3), (2,) * 12])
def test_the_page_is_small_and_says_what_it_leaves_out(shape, monkeypatch):
    monkeypatch.setattr(anomalies, "_ENTRIES", 2**17)  # the scores take a sample, and less time
    monkeypatch.setattr(anomalies, "_SLICES", 2**14)
    data = uniform(*shape).astype(np.float32)
    page, _ = report(data, split(data / 2, data[::-1] / 2))
    assert len(page.html) < 4.5e6
    assert re.search("The page holds|Pictures show", page.html)


def test_the_most_anomalous_slice_is_named_and_can_be_shown():
    low_rank, sparse = uniform(500, 6, 7), np.zeros((500, 6, 7))
    sparse[333, 2] = 5
    labels = {0: np.datetime64("2020-01-01") + np.arange(500)}
    page, _ = report(
        low_rank + sparse, split(low_rank, sparse), labels=labels, axes=("time", *"ab")
    )
    score = split(low_rank, sparse).scores(0, kind="anomaly")[333]
    assert ranked(page)[2:6] == ["time", "2020-11-29", "outliers", f"{score:.1f}"]
    assert page.visible.count("2020-11-29") == 2  # beside the slider too
    assert likeness(page.shown[1][..., 0], low_rank[333]) > 0.999
    assert "shows only the outliers" in page.html


@pytest.mark.parametrize("northward", [False, True])
def test_a_cube_has_a_map_that_lies_like_its_pictures(northward):
    cube = uniform(14, 12, 1) * np.linspace(1, 2, 9)
    cube[3, 8] = np.linspace(9, 0, 9)
    labels = {0: np.arange(14) + 100, 1: np.arange(12) * (1 if northward else -1)}
    page, _ = report(cube, split(cube), axes=("lon", "lat", "band"), labels=labels)
    darkness = -page.shown[3].sum(-1, dtype=int)
    assert np.unravel_index(darkness.argmax(), (12, 14)) == (3 if northward else 8, 3)
    assert f"lon = 103, lat = {labels[1][8]}" in page.texts
    assert len(report(cube[0], split(cube[0]))[0].shown) == 3


def test_the_axes_of_full_rank_make_the_picture():
    cube = uniform(18, 20, 30)
    page, _ = report(cube, replace(split(cube), ranks=(18, 20, 4)))
    assert page.shown[0].shape[:2] == (18, 20)


@pytest.mark.parametrize("budget", [2**26, 2**20])
def test_scores_are_those_of_the_definition_or_of_a_sample(monkeypatch, budget):
    monkeypatch.setattr(anomalies, "_ENTRIES", budget)
    sparse = uniform(50, 300, 100) * (1 + uniform(50, 1, 1) * uniform(300, 1))
    observed = sparse < 1.5
    result = split(sparse, sparse * observed, observed)
    parts = replace(result._parts(), split=None)  # ranked by mean squares, as marks are
    for axis, _, scores, share, *_ in anomalies.survey(parts).rankings:
        others = tuple({0, 1, 2} - {axis})
        expected = np.sqrt(np.mean(sparse**2, others, where=observed))
        np.testing.assert_allclose(result.scores(axis), expected)
        np.testing.assert_allclose(scores**0.5, expected, rtol=1e-9 if share == 1 else 0.1)
        assert (share == 1) == (sparse.size <= budget)


def test_the_largest_map_is_small_and_loses_no_place():
    scores, cube = 9 * uniform(1024, 1024), np.broadcast_to(0.0, (1024, 1024, 3))
    scores[:4, :4], scores[1, 1] = 0, 99
    scored = Scored((0, 1), [range(1024)] * 2, scores, np.zeros(scores.shape, int))
    drawn = drawn_map(split(cube)._parts(), Plane(0, 1), scored)
    assert len(drawn.picture.uri()) < 4e5
    assert drawn.picture.pixels[:2, :2].tolist() == [[254, 0], [0, 0]]


def test_spectra_are_the_singular_values_of_the_unfoldings(easy, solved):
    parts = solved._parts()
    for axis, data, estimate, _ in spectra(parts, parts.cuts(fibre_keys(parts))):
        truth = np.moveaxis(easy.low_rank, axis, 0).reshape(parts.shape[axis], -1)
        expected = np.linalg.svd(truth, compute_uv=False)
        np.testing.assert_allclose(estimate, expected[: len(data)] / expected[0], atol=1e-5)


def test_names_and_labels_stay_text_and_nothing_is_fetched():
    data = uniform(4, 5, 6)
    page, _ = report(
        data,
        replace(split(data, 1), warnings=("one", MARKUP)),
        path=Path("<b>é\udcff.npy"),
        variable=MARKUP,
        axes=(MARKUP,) * 3,
        labels={0: [MARKUP, b"\xff", "x" * 10**6, None]},
        _facts={MARKUP: MARKUP},
    )
    assert {MARKUP, "<b>é?.npy"} <= set(page.texts)
    assert len(page.all("script")) == 1
    assert len(page.html.encode()) < 10**5
    addresses = [tag[name] for _, tag in page.tags for name in ("src", "href") if name in tag]
    assert all(address.startswith("data:image/png") for address in addresses)


def test_lazy_and_labelled_arrays_give_the_same_page_in_two_computations():
    dask, xarray = pytest.importorskip("dask"), pytest.importorskip("xarray")
    data, observed, runs = uniform(6, 7, 8), uniform(8, 7, 6).T > 0.1, []
    result = split(data / 2, observed * data / 2, observed)
    source = Source(array=data, path=Path("a.npy"), format="npy", axes=("a", "b", "c"))
    summary = summary_of("decompose", source, result, 1.0)

    def lazy(array):
        return xarray.DataArray(array, dims=source.axes).chunk(4)

    def counted(graph, keys, **options):
        runs.append(keys)
        return dask.get(graph, keys)

    names = "low_rank", "sparse", "noise", "observed"
    deferred = replace(result, **{name: lazy(getattr(result, name)) for name in names})
    with dask.config.set(scheduler=counted):
        page = Review(replace(source, array=lazy(data), axes=()), deferred).report(summary)
    assert page == Review(source, replace(result, _axes=source_axes(source))).report(summary)
    assert len(runs) == 2


def test_a_restoration_shows_what_was_replaced_and_what_was_filled(plt):
    data = np.add.outer(np.arange(40.0), np.arange(50.0)) + 0.01 * uniform(40, 50)
    data[10, 20], data[30, 5] = np.inf, np.nan
    result = pasd.restore(data)
    page, verdict = report(data, result)
    assert verdict.startswith("Repaired")
    assert ((page.shown[2] != PAPER).any(-1) == result.changed).all()
    for panel, picture in zip(result.plot().axes, page.shown, strict=False):
        np.testing.assert_array_equal(panel.images[0].get_array(), picture)


def test_a_clip_is_shown_in_colour_with_its_mask(clip, plt):
    observed = np.ones(clip.shape[:3], bool)
    observed[:5, 0, 0] = False
    result = pasd.foreground(clip, mask=observed)
    page, verdict = report(clip, result)
    assert verdict.startswith("Moving objects found")
    assert len(page.all("img")) == 3 * len(clip)
    given, _, marks = (panel.images[0].get_array() for panel in result.plot(index=3).axes[:3])
    assert tuple(given[0, 0]) == YELLOW
    assert likeness(given[1:], clip[3, 1:]) > 0.999
    assert ((marks[..., 0] > marks[..., 2]) == result.mask[3])[1:].all()
    still = ~result.mask[3, 1:]
    assert likeness(marks[1:, :, 1][still], clip[3, 1:].mean(-1)[still]) > 0.99
    assert "Activity over time" in page.texts
    assert not any("Spectrum" in text or "anomalous" in text for text in page.texts)
    assert len(page.all("svg")) == 1


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_plot_draws_the_slice_asked_for(easy, solved, plt, axis):
    figure = solved.plot(axis=axis, index=5)
    assert isinstance(figure, plt.Figure)
    picture = figure.axes[1].images[0].get_array()[..., 0]
    assert likeness(picture, easy.low_rank.take(5, axis)) > 0.99


def test_plot_takes_labels_as_text_and_zeros_in_its_stride(plt):
    xarray = pytest.importorskip("xarray")
    zeros = xarray.DataArray(np.zeros((2, 5, 6)), {"$\\x$": [MARKUP] * 2}, ("$\\x$", "b", "c"))
    result = replace(split(zeros.values), low_rank=zeros)
    figure = result.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title().endswith(MARKUP)
    assert f"$\\x$ = {MARKUP}" in Page(result._repr_html_()).texts


@pytest.mark.parametrize("options", [{"axis": 2}, {"axis": 0}, {"index": 0}, {"axis": "y"}])
def test_plot_refuses_a_slice_that_does_not_exist(plt, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        split(uniform(4, 5)).plot(**options)


def test_the_notebook_view_is_small_and_has_no_script():
    page = Page(replace(split(uniform(900, 900)), warnings=(MARKUP,))._repr_html_())
    assert (len(page.shown), page.all("script")) == (3, [])
    assert {"900 × 900", MARKUP} <= set(page.texts)
    assert len(page.html) < 10**5


@pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium on PATH")
def test_sliders_and_buttons_choose_the_slice_in_a_browser(tmp_path):
    data, sparse = uniform(4, 5, 20, 30), np.zeros((4, 5, 20, 30))
    sparse[:, 4, 0, 0] = 1
    page, _ = report(data, split(data - sparse, sparse), labels={0: ["Mon", "Tue", "Wed", "Thu"]})
    actions = """<script>
        document.querySelector("button[data-slider=axis-1]").click();
        const slider = document.getElementById("axis-0");
        slider.value = 1;
        slider.dispatchEvent(new Event("input"));
    </script>"""
    path = tmp_path / "report.html"
    path.write_text(page.html + actions, encoding="utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    done = subprocess.run([*command, path.as_uri()], capture_output=True, check=True, timeout=120)
    after = Page(done.stdout.decode())
    assert len(after.shown) == 4  # with the map
    assert likeness(after.shown[0][..., 0], data[1, 4]) > 0.999
    assert after.visible.count("Tue") == 1 + ranked(page).count("Tue")


def test_a_foreground_counts_both_masked_and_nan_entries_as_missing(clip):
    frames, seen = clip.copy(), np.ones(clip.shape[:3], bool)
    frames[0, :12], seen[0, 6:] = np.nan, False  # between them, the whole of one frame in ten
    source = Source(array=frames, path=Path("a.npy"), format="npy")
    summary = summary_of("foreground", source, pasd.foreground(frames, mask=seen), 1.0)
    assert summary["missing_share"] == pytest.approx(0.1)
