"""No data may end `calibrate` in a traceback: it writes a usable file, or names the fault."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from plain_hdf5 import write_file
from trackers import detector_of

import trackfit
from trackfit.simulation.events import simulate_hits

pytestmark = [
    pytest.mark.usefixtures("short_training"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def seed_only(hits, rng):
    return {"signal": hits["signal"] * (np.arange(7) == 3)}


def binary(hits, rng):
    return {"signal": 100.0 * (hits["signal"] > 40)}


def equal_clusters(hits, rng):
    return {"signal": np.tile([0.0, 0, 0, 100, 0, 0, 0], (len(hits["seed"]), 1))}


def narrow_window(hits, rng):
    return {"signal": hits["signal"][:, 3:4]}


def huge_charges(hits, rng):
    return {"signal": hits["signal"] * 1e12}


def tiny_charges(hits, rng):
    return {"signal": hits["signal"] * 1e-12}


def some_wild_charges(hits, rng):
    factor = rng.choice([1, 1, 1, 1, 0, -1, 1e-14, 1e12, 1e30, np.nan], (len(hits["seed"]), 1))
    return {"signal": hits["signal"] * factor}


def some_wild_strips(hits, rng):
    factor = rng.choice([1] * 20 + [0, -50, 1e10, np.nan], hits["signal"].shape)
    return {"signal": hits["signal"] * factor}


def one_strip_hit(hits, rng):
    return {"seed": np.full_like(hits["seed"], 255)}


def random_strips(hits, rng):
    return {"seed": rng.integers(256, size=len(hits["seed"]))}


def empty_plane(hits, rng):
    return {name: values[hits["plane"] != 1] for name, values in hits.items()}


def nearly_empty_plane(hits, rng):
    kept = (hits["plane"] != 1) | (hits["event"] < 2)
    return {name: values[kept] for name, values in hits.items()}


FAULTS = [
    seed_only,
    binary,
    equal_clusters,
    huge_charges,
    tiny_charges,
    some_wild_charges,
    some_wild_strips,
    one_strip_hit,
    random_strips,
    empty_plane,
    nearly_empty_plane,
    narrow_window,  # last, as the others expect seven strips
]
READOUTS = [{}, {"threshold": 24}, {"threshold": 24, "saturation": 100}]


def as_positions(hits):
    signal = np.nan_to_num(hits["signal"]).clip(0)
    place = signal @ (np.arange(signal.shape[1]) - signal.shape[1] // 2) / (signal.sum(1) + 1e-30)
    columns = {name: hits[name] for name in ("event", "plane")}
    position = (hits["seed"] + place - 127.5) * 0.063
    return columns | {"position": position, "charge": signal.sum(1), "size": (signal > 0).sum(1)}


def calibrate_and_fit(folder, faults, tracks, planes, readout, positions, scattering):
    """The second plane is a type of its own, so that a fault can leave a type without hits."""
    layout = [{"z": 50 * plane} for plane in range(planes)]
    detector = detector_of(layout, beam={"width": 8}, strips=256, **readout)
    simulated, rng = simulate_hits(detector, tracks, seed=tracks)[0], np.random.default_rng(tracks)
    hits = {name: getattr(simulated, name) for name in ("event", "plane", "seed", "signal")}
    for fault in sorted(faults, key=FAULTS.index):
        with np.errstate(all="ignore"):
            hits |= fault(hits, rng)
    hits = as_positions(hits) if positions else hits
    detector = detector.replace(
        sensor=dict.fromkeys(("main", "own"), detector.sensor["main"]),
        plane=[p.replace(sensor="own") if i == 1 else p for i, p in enumerate(detector.plane)],
    )
    events = write_file(folder / "events.h5", {f"hits/{k}": v for k, v in hits.items()})
    try:
        found = trackfit.calibrate(
            events, folder / "c.toml", detector=detector, scattering=scattering
        )
    except trackfit.InputError as error:
        assert str(events) in str(error)  # noqa: PT017, since most data give no error
        return
    assert "Wrote" in str(found)
    for method in ("robust", "mean"):
        fitted = trackfit.fit_hits(hits, found.output, method=method)
        assert np.isfinite(fitted["tx"][fitted["status"] == 0]).all()


@settings(max_examples=12, phases=[Phase.generate])  # shrinking would take many calibrations
@given(
    st.sets(st.sampled_from(FAULTS), min_size=1, max_size=2),
    st.sampled_from([1, 3, 30, 150, 700]),
    st.sampled_from([3, 6]),
    st.sampled_from(READOUTS),
    st.booleans(),
    st.booleans(),
)
def test_any_hits_give_a_calibration_or_a_message(
    tmp_path_factory, faults, tracks, planes, readout, positions, scattering
):
    folder = tmp_path_factory.mktemp("any")
    calibrate_and_fit(folder, faults, tracks, planes, readout, positions, scattering)
