import pytest
from matplotlib.figure import Figure

import trackfit


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return trackfit.demo(tmp_path_factory.mktemp("demo") / "new" / "folder", tracks=4000)


@pytest.mark.parametrize("preset", ["floating", "plain"])
def test_likelihood_beats_least_squares(result, preset):
    methods = result.comparisons[preset].summary["methods"]
    assert {"ml-cog2", "ml-cog3", "ml-cog4"} < set(methods)
    mean, ml = (methods[method]["parameters"]["tx"] for method in ("mean", "ml"))
    assert mean["gain_rms"]["value"] >= 1.4
    assert mean["gain_width68"]["value"] >= 1.4
    assert ml["gain_width68"]["value"] >= 1.4
    assert 0.63 <= mean["coverage"] <= 0.73
    assert f"{mean['gain_width68']['value']:.2f} times better in 68% width" in str(result)


def test_the_telescopes_gain_over_the_conventional_fit_as_far_as_scattering_lets_them(result):
    hadrons, electrons = (result.comparisons[f"{beam}-beam"] for beam in ("hadron", "electron"))
    verdict = hadrons.summary["verdict"]
    assert 1.2 < verdict["conventional_gain_rms"]["value"] < verdict["gain_rms"]["value"]
    assert f"{verdict['conventional_gain_rms']['value']:.2f} ±" in str(result)
    assert "little gain" in electrons.verdict
    assert "Scattering eats the gain" in electrons.verdict


@pytest.mark.parametrize(
    ("preset", "parameter"), [("spectrometer", "q_over_p"), ("target", "kink_x")]
)
def test_the_table_has_the_gain_in_momentum_and_in_the_kink(result, preset, parameter):
    figures = result.comparisons[preset].summary["methods"]["mean"]["parameters"][parameter]
    gain = figures["conventional_gain_width68"]["value"]
    assert gain > 1.1
    assert 0.63 <= figures["coverage"] <= 0.73
    (row,) = (line for line in str(result).splitlines() if line.startswith(preset))
    assert parameter in row
    assert f"{gain:.2f} ±" in row


def test_a_comparison_from_another_process_can_plot(result):
    assert result.comparisons["target"].plot_errors("kink_x", ax=Figure().subplots()).has_data()


def test_iminuit_agrees_and_the_plot_is_saved(result):
    assert result.minuit_agreement >= 0.99
    assert result.plot.read_bytes().startswith(b"\x89PNG")


def test_a_file_in_the_folders_place_is_left_alone(cli, tmp_path):
    (tmp_path / "trackfit-demo").write_text("mine")
    assert "cannot make this folder" in cli("demo", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "trackfit-demo").read_text() == "mine"
