import numpy as np
import pytest

import trackfit


@pytest.fixture(scope="module", params=["floating", "scattering"])
def files(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    trackfit.simulate(request.param, 300, folder / "events.h5")
    trackfit.fit(folder / "events.h5", folder / "tracks.h5", methods="ml-cog2", jobs=1)
    return folder / "events.h5", trackfit.load_tracks(folder / "tracks.h5", method="ml-cog2")


def test_minuit_sits_at_the_batch_result_and_gives_minos_intervals(files):
    events, fitted = files
    rises = []
    for event in range(12):
        minuit = trackfit.load_track(events, event, algorithm="cog2").minuit()
        assert minuit.valid
        assert minuit.errordef == 0.5
        assert minuit.parameters[:2] == ("x0", "tx")
        tolerance = 0.05 * minuit.errors["tx"]
        assert minuit.values["tx"] == pytest.approx(fitted["tx"][event], abs=tolerance)
        interval = minuit.minos("tx").merrors["tx"]
        if interval.is_valid:
            best = minuit.fval
            along = np.array(minuit.covariance)[1] / minuit.covariance[1, 1]
            minuit.values = np.array(minuit.values) + along * interval.upper
            minuit.fixed["tx"] = True
            rises.append(minuit.migrad().fval - best)
    # On a profile with several maxima MINOS may give up, and rounding decides on which tracks.
    assert len(rises) >= 7
    assert np.median(abs(np.array(rises) - 0.5)) < 0.02


def test_a_hit_likelihood_is_a_density_near_the_track(files):
    events, fitted = files
    track = trackfit.load_track(events, 7)
    u = fitted["x0"][7] + np.linspace(-0.3, 0.3, 2001)
    assert np.trapezoid(track.hit_likelihood(0, u), u) == pytest.approx(1, abs=1e-3)
    with pytest.raises(trackfit.InputError, match="no hit in plane 9"):
        track.hit_likelihood(9, u)


@pytest.mark.parametrize(
    ("event", "track", "cause"),
    [(300, 0, "no event 300"), (-1, 0, "no event -1"), (7, 1, "has 1 track")],
)
def test_a_track_that_is_not_there_is_named(files, event, track, cause):
    with pytest.raises(trackfit.InputError, match=cause):
        trackfit.load_track(files[0], event, track=track)
