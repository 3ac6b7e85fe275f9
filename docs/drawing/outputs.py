"""Pictures that are trackfit's own output: the report, the demo's plot and a study's plot."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import trackfit

from .style import save_with_palette

_BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
_BROWSER_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--hide-scrollbars",
    "--window-size=1200,790",
    # The report is one local file, so the browser needs no network.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def draw_report(path: Path) -> None:
    """Take a screenshot of the top of the report on a simulated test beam."""
    browser = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if browser is None:
        raise SystemExit(f"the report's picture needs one of {', '.join(_BROWSERS)} on the PATH")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        events = trackfit.simulate("hadron-beam", 5000, folder / "events.h5")
        trackfit.fit(events, folder / "tracks.h5", methods="ls-eta,robust,wls,ml,mean", jobs=1)
        report, screenshot = folder / "report.html", folder / "screenshot.png"
        trackfit.compare(folder / "tracks.h5", report=report)

        flags = [*_BROWSER_FLAGS, f"--user-data-dir={folder / 'profile'}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium does not start as root without it
        command = [browser, *flags, f"--screenshot={screenshot}", report.as_uri()]
        subprocess.run(command, check=True, capture_output=True, timeout=120)
        save_with_palette(screenshot, path)


def draw_demo(path: Path) -> None:
    """Save the plot of `trackfit demo`."""
    with tempfile.TemporaryDirectory() as folder:
        save_with_palette(trackfit.demo(folder).plot, path)


def draw_study(path: Path) -> None:
    """Save the plot of `trackfit study planes`."""
    with tempfile.TemporaryDirectory() as folder:
        plot = Path(folder, "planes.png")
        trackfit.study("planes", plot=plot)
        save_with_palette(plot, path)
