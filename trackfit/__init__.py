"""Maximum-likelihood track fits for silicon strip detectors.

The names in `__all__` are the public interface. The packages below this one may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__
from .common.errors import InputError
from .common.status import Status

# Loaded on first use, so that `trackfit --help` does not wait for numba and h5py.
_MODULE_OF = {
    "Detector": ".detector",
    "calibrate": ".runner.calibrate",
    "compare": ".analysis.comparison.compare",
    "demo": ".runner.demo",
    "export": ".io.exporting.export",
    "fit": ".runner.fit",
    "fit_hits": ".reconstruction.arrays",
    "hit_likelihoods": ".reconstruction.arrays",
    "import_raw": ".importing.import_raw",
    "load_detector": ".detector",
    "load_track": ".runner.load_track",
    "load_tracks": ".io.exporting.export",
    "pdf": ".analysis.curves.pdf",
    "simulate": ".runner.simulate",
    "study": ".analysis.studies.study",
}

if TYPE_CHECKING:
    from .analysis.comparison.compare import compare
    from .analysis.curves.pdf import pdf
    from .analysis.studies.study import study
    from .detector import Detector, load_detector
    from .importing.import_raw import import_raw
    from .io.exporting.export import export, load_tracks
    from .reconstruction.arrays import fit_hits, hit_likelihoods
    from .runner.calibrate import calibrate
    from .runner.demo import demo
    from .runner.fit import fit
    from .runner.load_track import load_track
    from .runner.simulate import simulate
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'trackfit' has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name], __name__), name)


__all__ = [
    "Detector",
    "InputError",
    "Status",
    "__version__",
    "calibrate",
    "compare",
    "demo",
    "export",
    "fit",
    "fit_hits",
    "hit_likelihoods",
    "import_raw",
    "load_detector",
    "load_track",
    "load_tracks",
    "pdf",
    "simulate",
    "study",
]


def __dir__() -> list[str]:
    return sorted(__all__)
