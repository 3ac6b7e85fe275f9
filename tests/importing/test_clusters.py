"""Clusters and windows against brute force, and the checks across strips and planes."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from raw_files import detector, imported, middle, save, stored_detector, write_rows
from scipy import ndimage

from trackfit import InputError

PIXEL = [("event_number", "i8"), ("frame", "u1"), ("column", "u2"), ("row", "u2"), ("charge", "u2")]


def strip_rows(*events):
    return [(k, 0, *hit) for k, event in enumerate(events) for hit in event.items()]


def windows(hits):
    """Each hit as (event, plane, ((strip, signal), ...))."""
    strips = (
        hits["seed"][:, None] + np.arange(hits["signal"].shape[1]) - hits["signal"].shape[1] // 2
    )
    return [
        (event, plane, tuple(zip(row[signal > 0], signal[signal > 0], strict=True)))
        for event, plane, row, signal in zip(
            hits["event"], hits["plane"], strips, hits["signal"], strict=True
        )
    ]


@given(
    st.lists(
        st.dictionaries(st.integers(0, 24), st.integers(1, 500), min_size=1), min_size=1, max_size=5
    )
)
@example([{0: 1}, dict.fromkeys(range(25), 1)])
def test_each_reading_is_in_exactly_one_window(tmp_path_factory, events):
    folder = tmp_path_factory.mktemp("strips")
    hits = imported(folder, write_rows(folder / "hits.csv", strip_rows(*events)))[1]
    found = [(e, p, *reading) for e, p, readings in windows(hits) for reading in readings]
    assert sorted(found) == sorted(strip_rows(*events))
    assert np.all(middle(hits, 0)[:, 0] == np.nanmax(hits["signal"], axis=1))
    assert all(np.all(np.diff([s for s, _ in readings]) == 1) for *_, readings in windows(hits))


@pytest.mark.parametrize(
    ("signals", "clusters"),
    [
        ([100, 60, 120], [[100, 60, 120]]),
        ([100, 9, 30, 120], [[100, 9], [30, 120]]),
        ([100, 9, 12, 8, 120], [[100, 9], [12, 8, 120]]),
        ([100, 9, 120, 9, 100], [[100], [9, 120, 9], [100]]),
    ],
)
def test_only_a_deep_valley_parts_a_cluster(tmp_path, signals, clusters):
    hits = imported(tmp_path, write_rows(tmp_path / "a.csv", strip_rows(dict(enumerate(signals)))))[
        1
    ]
    assert [[signal for _, signal in readings] for *_, readings in windows(hits)] == clusters


def test_a_cluster_spans_a_dead_strip_but_not_a_silent_one(tmp_path):
    path = write_rows(tmp_path / "a.csv", strip_rows({4: 50, 6: 90}, {14: 50, 16: 90}))
    hits = imported(tmp_path, path, detector=detector(plane="dead = [5]"))[1]
    assert [readings for *_, readings in windows(hits)] == [
        ((4, 50), (6, 90)),
        ((14, 50),),
        ((16, 90),),
    ]


@pytest.mark.parametrize(("ordinary", "window"), [(10, 41), (2000, 15)])
def test_the_window_grows_for_wide_clusters_unless_they_are_rare(tmp_path, ordinary, window):
    giant = {strip: 200 - strip for strip in range(21)}
    rows = strip_rows(giant, *({k % 100: 50} for k in range(ordinary)))
    assert imported(tmp_path, write_rows(tmp_path / "a.csv", rows))[0].window == window


def test_dead_and_hot_strips_show_in_a_list_but_a_narrow_beam_is_left(tmp_path):
    rng = np.random.default_rng(0)
    beam = [(k, 0, s, 90) for k, s in enumerate(rng.integers(20, 70, 2000)) if s not in (33, 34)]
    hot = [(k, 0, 100, 30) for k in range(0, 2000, 2)]
    pencil = [(k, 1, 64, 90) for k in range(2000)]
    path = write_rows(tmp_path / "a.csv", beam + hot + pencil)
    summary, _ = imported(tmp_path, path, detector=detector(2, sensor="threshold = 20"))
    assert [plane.dead for plane in stored_detector(tmp_path / "events.h5").plane] == [
        (33, 34, 100),
        (),
    ]
    assert [plane.clusters for plane in summary.planes] == [len(beam), 2000]
    assert summary.skipped == {"the strip is masked": 1000}


def test_the_seed_cut_can_be_put_on_a_suppressed_list(tmp_path):
    path = write_rows(tmp_path / "a.csv", strip_rows({4: 10, 5: 50, 20: 10}))
    assert list(imported(tmp_path, path, detector=detector())[1]["seed"]) == [5, 20]
    assert list(imported(tmp_path, path, detector=detector(), seed_cut=4)[1]["seed"]) == [5]
    with pytest.raises(InputError, match="needs --detector"):
        imported(tmp_path, path, seed_cut=4)


def pixel_table(images):
    event, column, row = np.nonzero(images)
    values = event, 0 * event, column + 1, row + 1, images[event, column, row] - 1
    return np.rec.fromarrays(values, dtype=PIXEL)


def test_pixel_clusters_match_an_image_labelling(tmp_path):
    rng = np.random.default_rng(0)
    images = rng.integers(1, 14, (2, 40, 12, 16)) * (rng.random((2, 40, 12, 16)) < 0.03)
    files = [save(tmp_path / f"{k}.h5", Hits=pixel_table(images[k])) for k in range(2)]
    summary, hits = imported(tmp_path, files)
    expected = []
    for plane, event in np.ndindex(2, 40):
        image = images[plane, event]
        # Squares of 2 × 2 touch if their pixels are at most two apart.
        grown = ndimage.binary_dilation(np.pad(image, 1), np.ones((2, 2)))
        labels, count = ndimage.label(grown, np.ones((3, 3)))
        for label in range(1, count + 1):
            sums = [(image * (labels[1:-1, 1:-1] == label)).sum(axis) for axis in (1, 0)]
            views = [tuple((k, value) for k, value in enumerate(s) if value) for s in sums]
            expected.append([(event, 2 * plane + k, views[k]) for k in range(2)])
    pairs = {}
    for hit, cluster in zip(windows(hits), hits["cluster"], strict=True):
        pairs.setdefault((hit[0], cluster), []).append(hit)
    assert sorted(pairs.values()) == sorted(expected)
    assert summary.format == "bta"


def test_hot_and_impossible_pixels_are_dropped(tmp_path):
    images = np.zeros((200, 30, 30), int)
    images[np.arange(200), np.arange(200) % 20, np.arange(200) % 19] = 5
    images[:, 27, 27] = 2
    table = pixel_table(images)
    table["column"][0] = 0
    summary, _ = imported(tmp_path, save(tmp_path / "a.h5", Hits=table))
    assert summary.planes[0].clusters == 199
    assert summary.skipped == {
        "the column number is out of range": 1,
        "the pixel is masked as noisy": 200,
    }


def test_pixels_need_two_planes_each(tmp_path):
    files = [save(tmp_path / f"{k}.h5", Hits=pixel_table(np.ones((1, 1, 1), int))) for k in "ab"]
    with pytest.raises(InputError, match="it needs 4: columns, then rows"):
        imported(tmp_path, files, detector=detector(2))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("signals", [10, 400])
def test_zeros_do_not_hide_the_polarity(tmp_path, sign, signals):
    event = np.arange(1000)
    table = {"event": event, "strip": event % 100, "adc": np.where(event < signals, 50 * sign, 0)}
    hits = imported(tmp_path, table, mask=False)[1]
    assert list(middle(hits, 0)[:, 0]) == [50] * signals
