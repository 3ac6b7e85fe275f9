"""The command line, and the options that are refused before any file is read."""

import pytest
from raw_files import imported, make_run, read_hits, save, write_rows

import trackfit


def test_results_go_to_stdout_and_warnings_to_stderr(cli, tmp_path):
    rows = [(1, "b", 5, 50), (1, "a", 7, 60), (2, "a", -4, 60)]
    path = write_rows(tmp_path / "hits.csv", rows, "n,side,strip,adc")
    flags = ["--columns", "event=n", "--columns", "plane=side", "--planes", "b,a"]
    done = cli("import", path, "-o", tmp_path / "events.h5", *flags)
    assert "hits: 1 events, 2 clusters" in done.stdout
    assert "skipped 1: the strip number is out of range" in done.stdout
    assert "hits.csv, line 4" in done.stderr
    assert list(read_hits(tmp_path / "events.h5")["seed"]) == [5, 7]


def test_a_missing_file_is_exit_status_2(cli, tmp_path):
    done = cli("import", tmp_path / "none.h5", "-o", tmp_path / "events.h5", status=2)
    assert "none.h5: no such file" in done.stderr


def test_chip_and_polarity_can_be_forced(tmp_path):
    path = save(tmp_path / "raw.h5", adc=make_run(200).raw)
    assert imported(tmp_path, path, chip=0)[0].planes[0].noise == pytest.approx(12.4, rel=0.15)
    assert imported(tmp_path, path, polarity="Negative")[0].planes[0].clusters == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "alibaba"}, "did you mean 'alibava'"),
        ({"format": "root"}, "--format is root"),
        ({"polarity": "up"}, "positive, negative"),
        ({"chip": 3}, "at least 8"),
        ({"seed_cut": float("nan")}, "positive number"),
        ({"neighbour_cut": 9}, "must not exceed"),
        ({"columns": "adc"}, "ROLE=NAME"),
        ({"columns": "stirp=a"}, "unknown role 'stirp'"),
        ({"columns": "strip=x"}, "no column 'x'"),
        ({"planes": "a,A"}, "twice"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(trackfit.InputError, match=message):
        imported(tmp_path, write_rows(tmp_path / "hits.csv", [(1, 0, 5, 50)]), **options)


def test_files_that_do_not_belong_together(tmp_path):
    hits = write_rows(tmp_path / "hits.csv", [(1, 0, 5, 50)])
    frames = save(tmp_path / "raw.h5", adc=make_run(50).raw)
    imported(tmp_path, hits)
    for raw, output, options, message in [
        (hits, hits, {}, "also an input"),
        (frames, hits, {"pedestal": hits}, "also an input"),
        ([hits, hits], "new.h5", {}, "given twice"),
        ([hits, frames], "new.h5", {}, "import them apart"),
        (hits, "new.h5", {"pedestal": frames}, "--pedestal is for frames"),
        (tmp_path / "events.h5", "new.h5", {}, "an events file already"),
    ]:
        with pytest.raises(trackfit.InputError, match=message):
            trackfit.import_raw(raw, tmp_path / output, **options)
