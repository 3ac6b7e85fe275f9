import doctest
import re
import shutil
from pathlib import Path

import pytest

import pdfs
import trackfit
from trackfit.detector import Plane, Sensor, parse_detector
from trackfit.detector.magnet import Magnet
from trackfit.detector.material import Passive
from trackfit.detector.response import Response

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), ROOT / "data/README.md", *ROOT.glob("docs/*.md")])


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(ROOT / page), re.DOTALL)


def run_examples(public):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(public):
        runner.run(example)
    return runner.failures, runner.tries


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", text_of(page))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert all(
        f"docs/{page.name}" in text_of(ROOT / "README.md") for page in ROOT.glob("docs/*.md")
    )


def test_the_detector_page_has_every_key_and_a_valid_example():
    page = text_of(ROOT / "docs/detector.md")
    tables = (Sensor, Plane, Response, Magnet, Passive)
    for key in {key for table in tables for key in table.model_fields}:
        assert f"`{key}`" in page or f".{key}]" in page, key
    assert len(parse_detector(blocks("docs/detector.md", "toml")[0], "example").plane) == 3


@pytest.fixture(scope="module")
def usual_files(tmp_path_factory):
    """What a page may take for granted."""
    folder = tmp_path_factory.mktemp("manual")
    events = trackfit.simulate("floating", 300, folder / "events.h5")
    trackfit.fit(events, folder / "tracks.h5", jobs=1)
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_on_a_page_runs(page, usual_files, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(shutil.copytree(usual_files, tmp_path, dirs_exist_ok=True))
    if page.name in ("spectrometers.md", "targets.md"):
        for command in "".join(blocks(page, "sh")).splitlines():
            cli(*command.split()[1:])
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    if page.name in ("README.md", "reference.md"):
        assert names["minuit"].merrors["tx"].is_valid
    if page.name == "spectrometers.md":
        assert names["resolution"] == pytest.approx(0.02, rel=0.15)
    if page.name == "targets.md":
        assert names["true_rms"] == pytest.approx(113e-6, rel=0.04)


@pytest.mark.parametrize("name", [name for name in trackfit.__all__ if name[0].islower()])
def test_a_public_function_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = run_examples(getattr(trackfit, name))
    assert attempted
    assert not failed


def test_the_examples_of_pdfs_hold():
    results = [run_examples(getattr(pdfs, name)) for name in set(pdfs.__all__) - {"ALGORITHMS"}]
    assert any(attempted for _, attempted in results)
    assert not any(failed for failed, _ in results)
