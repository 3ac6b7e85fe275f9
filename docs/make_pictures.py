"""Make the manual's pictures from the current code.

    python docs/make_pictures.py               # all of them; `demo` and `study-planes` take minutes
    python docs/make_pictures.py gaps track    # only these

`report` needs Chromium or Chrome on the PATH.
"""

import argparse
from pathlib import Path

from drawing import gaps, likelihoods, outputs, sketches

# Each function writes its picture to the path that it is given.
PICTURES = {
    "gaps": gaps.draw_gaps,
    "hits": likelihoods.draw_hits,
    "track": likelihoods.draw_track,
    "coordinates": sketches.draw_coordinates,
    "layouts": sketches.draw_layouts,
    "report": outputs.draw_report,
    "demo": outputs.draw_demo,
    "study-planes": outputs.draw_study,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PICTURES)}; by default all")
    parser.add_argument("-o", "--folder", type=Path, default=Path(__file__).with_name("pictures"))
    options = parser.parse_args()
    for name in options.names:
        if name not in PICTURES:
            parser.error(f"there is no picture '{name}'; choose from {', '.join(PICTURES)}")

    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.names or PICTURES:
        path = options.folder / f"{name}.png"
        PICTURES[name](path)
        print(f"Wrote {path} ({path.stat().st_size / 1000:.0f} kB)")


if __name__ == "__main__":
    main()
