"""Channel maps, for hit lists and for frames."""

import re

import numpy as np
import pytest
from raw_files import (
    assert_same_hits,
    beam,
    detector,
    imported,
    make_run,
    save,
    stored_detector,
    write_columns,
)

from trackfit import InputError

BEAM = beam()
STRIP = np.arange(128)
CHANNEL = 32 * (STRIP % 4) + 8 * (STRIP // 4) - 31 * (STRIP // 16)  # as an APV25 multiplexes
WIRED = {"event": BEAM["event"], "plane": BEAM["plane"], "adc": BEAM["adc"]}
WIRED["channel"] = CHANNEL[BEAM["strip"]]
BODY = "".join(f"{channel},{strip}\n" for strip, channel in enumerate(CHANNEL))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("clean"), BEAM)[1]


@pytest.mark.parametrize(
    "content",
    [
        ("channel,strip\n" + BODY).encode(),
        ("Map of March\r\n\r\nKanal;Streifen\r\n" + BODY.replace(",", ";")).encode("utf-16"),
        ("# Channel No.\tStrip\n" + BODY.replace(",", "\t") + "\n200\tn.c.\n").encode("utf-8-sig"),
        ("channel strip\n" + BODY.replace(",", ".0  ")).encode(),
    ],
    ids=["plain", "German", "tabs", "spaces"],
)
def test_one_map_for_all_planes_as_people_save_it(tmp_path, clean, content):
    (tmp_path / "map.txt").write_bytes(content)
    summary, hits = imported(tmp_path, WIRED, map=tmp_path / "map.txt")
    assert_same_hits(hits, clean)
    assert summary.warnings == ()


@pytest.mark.parametrize("kind", ["gives the planes", "differs by plane", "has chips"])
def test_maps_of_a_whole_telescope(tmp_path, clean, kind):
    plane, strip = np.indices((3, 128)).reshape(2, -1)
    own = {
        "gives the planes": {"channel": 1000 * plane + CHANNEL[strip]},
        "differs by plane": {"channel": (CHANNEL[strip] + plane) % 128},
        "has chips": {"chip": 7 - plane, "channel": CHANNEL[strip]},
    }[kind]
    path = write_columns(tmp_path / "map.csv", {"strip": strip, "plane": plane} | own)
    columns = {name: BEAM[name] for name in ("event", "adc", *["plane"] * ("differs" in kind))}
    columns |= {name: column[128 * BEAM["plane"] + BEAM["strip"]] for name, column in own.items()}
    assert_same_hits(imported(tmp_path, columns, map=path, detector=detector(3))[1], clean)


def test_a_map_that_counts_from_one(tmp_path, clean):
    plane, strip = np.indices((3, 128)).reshape(2, -1)
    columns = {"plane": plane + 1, "strip": strip + 1, "channel": CHANNEL[strip]}
    path = write_columns(tmp_path / "map.csv", columns)
    for raw in (WIRED, WIRED | {"plane": BEAM["plane"] + 1}):
        assert_same_hits(imported(tmp_path, raw, map=path, detector=detector(3))[1], clean)


def test_a_map_of_one_plane_leaves_the_others(tmp_path, clean):
    columns = {"plane": 1 + 0 * STRIP, "strip": STRIP, "channel": CHANNEL}
    raw = WIRED | {"channel": np.where(BEAM["plane"] == 1, WIRED["channel"], BEAM["strip"])}
    summary, hits = imported(tmp_path, raw, map=write_columns(tmp_path / "map.csv", columns))
    assert_same_hits(hits, clean)
    assert "the map has no plane 0" in summary.warnings[0]


@pytest.mark.parametrize(
    ("channel", "sign"),
    [
        (STRIP // 2 + 1024 * (STRIP % 2), "often lie 102. apart"),
        (np.random.default_rng(0).permutation(2048), "seldom touch"),
    ],
)
def test_a_missing_map_of_any_kind(tmp_path, channel, sign):
    summary, _ = imported(tmp_path, WIRED | {"channel": channel[BEAM["strip"]]}, mask=False)
    assert re.search(sign, summary.warnings[0])


@pytest.mark.parametrize("beam_width", [2, 200])
@pytest.mark.parametrize("planes", [1, 6])
def test_single_strips_among_noise_need_no_map(tmp_path, beam_width, planes):
    rng = np.random.default_rng(0)
    event, plane, is_noise = np.indices((1500, planes, 2)).reshape(3, -1)
    noise, beam = rng.integers(0, 256, len(event)), rng.integers(0, beam_width, len(event))
    table = {"event": event, "plane": plane, "strip": np.where(is_noise, noise, 40 + beam)}
    summary, _ = imported(tmp_path, table | {"adc": np.where(is_noise, 15, 100)})
    assert "--map" not in " ".join(summary.warnings)


def test_a_missing_map_is_noticed(tmp_path):
    assert "often lie 32 apart" in imported(tmp_path, WIRED)[0].warnings[0]
    path = save(tmp_path / "raw.h5", adc=make_run().raw[:, np.argsort(CHANNEL)])
    assert "give the channel map with --map" in imported(tmp_path, path)[0].warnings[0]


def test_one_chip_s_map_serves_each_chip_of_a_frame(tmp_path):
    run = make_run(300, 256)
    raw = run.raw[:, np.argsort(np.append(CHANNEL, 128 + CHANNEL))]
    path = write_columns(tmp_path / "map.csv", {"channel": CHANNEL, "strip": STRIP})
    summary, hits = imported(tmp_path, save(tmp_path / "raw.h5", adc=raw), map=path, chip=128)
    assert list(hits["seed"]) == list(run.seeds[:, 0])
    assert summary.warnings == ()


def test_strips_that_no_channel_reads_are_dead(tmp_path):
    path = write_columns(tmp_path / "map.csv", {"channel": CHANNEL[:-20], "strip": STRIP[:-20]})
    summary, _ = imported(tmp_path, WIRED, map=path, detector=detector(3))
    assert summary.skipped == {"the channel has no strip in the map": np.sum(BEAM["strip"] >= 108)}
    assert stored_detector(tmp_path / "events.h5").plane[2].dead == tuple(range(108, 128))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BODY, "first line names its columns"),
        ("channel,pad\n" + BODY, "the strip column is missing"),
        ("channel,strip\n", "connects no channel"),
        ("channel,strip\n" + BODY + "5,200\n", "line 130: channel 5 is in the map twice"),
        ("channel,strip\n" + BODY + "200,5\n", "line 130: strip 5 is in the map twice"),
        ("channel,strip\n" + BODY + "200,1.5\n", "line 130: the strip is '1.5'"),
        ("channel,strip\n" + BODY + "200", "the map is not whole"),
    ],
    ids=range(7),
)
def test_a_faulty_map_is_refused(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        imported(tmp_path, WIRED, map=tmp_path / "map.csv")
