"""The tables that set the methods side by side: errors, residuals and goodness of fit.

Each function takes `methods`, the part of a summary under that key.
"""

from collections.abc import Callable, Iterable

from .ranking import MEASURES, Figures, mean_gain, mean_of, measured
from .table import Table, sentences, smallest
from .units import (
    MICROMETRE,
    MISSING,
    gain_decimals,
    number,
    percent,
    plus_minus,
    unit_of,
    with_error,
)

_GAINS = [f"conventional_gain_{measure}" for measure in MEASURES]


def _name_baselines(gains: Iterable[Figures | None]) -> str:
    names = sorted({gain["baseline"] for gain in gains if gain})
    if len(names) > 1:
        return f"Gains are over the best of {', '.join(names)}."
    return f"Gains are over {names[0]}." if names else ""


def true_errors(methods: Figures, name: str) -> Table:
    """One parameter's fitted minus true values."""
    unit = unit_of(name)
    figures = {method: entry["parameters"][name] for method, entry in methods.items()}
    like = smallest(own["rms"] for own in figures.values())
    peak_like = max(own["peak_height"] or 0.0 for own in figures.values())
    gains = [own[key] for own in figures.values() for key in _GAINS]
    rows = {
        method: [
            *(number(own[key], unit.scale, like) for key in ("bias", "rms", "width68", "width95")),
            number(own["peak_height"], 1e3 / unit.scale, peak_like),
            percent(own["coverage"]),
            *(with_error(own[key], gain_decimals(gains), "±") for key in _GAINS),
        ]
        for method, own in figures.items()
    }
    header = ["bias", "RMS", "68%", "95%", "peak", "cover", "68% gain", "RMS gain"]
    note = sentences(
        f"68%, 95%: half-widths. Peak: density, in 0.001 per {unit.name}. Cover: within 1σ.",
        _name_baselines(gains),
    )
    return Table(f"errors {name}", f"Error of {name} ({unit.name})", header, rows, note)


def _by_parameter(
    methods: Figures, key: str, uncertainty_key: str | None = None
) -> tuple[list[str], dict[str, list[str]]]:
    """The header and the rows of a figure that each method has for each parameter."""
    header: list[str] = []
    rows: dict[str, list[str]] = {method: [] for method in methods}
    for name in next(iter(methods.values()))[key]:
        unit, like = unit_of(name), smallest(entry[key][name] for entry in methods.values())
        header.append(f"{name} ({unit.name})")
        for method, entry in methods.items():
            if uncertainty_key:
                cell = plus_minus(entry[key][name], entry[uncertainty_key][name], unit.scale, like)
            else:
                cell = number(entry[key][name], unit.scale, like)
            rows[method].append(cell)
    return header, rows


def _with_gains(table: Table, methods: Figures, key: str, subject: str | None) -> Table:
    """The table with one more column: each method's gain in the parameter `subject`."""
    gains = {method: entry[key].get(subject) for method, entry in methods.items()}
    rows = {method: [*table.rows[method], with_error(gains[method], 2, "±")] for method in methods}
    note = sentences(table.note, _name_baselines(gains.values()))
    return Table(table.topic, table.title, [*table.header, f"gain in {subject}"], rows, note)


def estimated_widths(methods: Figures, subject: str | None) -> Table:
    title = "68% half-widths of the errors, found without truth"
    table = Table("estimated", title, *_by_parameter(methods, "estimated_widths"))
    return _with_gains(table, methods, "estimated_width_gains", subject)


def estimated_rms(methods: Figures, subject: str | None) -> Table:
    columns = _by_parameter(methods, "estimated_errors", "estimated_uncertainties")
    note = (
        "Rare errors that leave no residual, such as a hard scatter in the first plane, are missed."
    )
    table = Table("estimated", "RMS errors, found without truth", *columns, note)
    return _with_gains(table, methods, "estimated_gains", subject)


def stated_errors(methods: Figures) -> Table:
    note = "The RMS of the σ that the fits state. Trust it as far as the pulls are 1 wide."
    return Table("stated", "Stated errors", *_by_parameter(methods, "stated_errors"), note)


def by_plane(methods: Figures) -> list[Table]:
    """The pointing errors, and the residuals with their gains and pulls."""
    header = [f"plane {own['plane']}" for own in next(iter(methods.values()))["planes"]]

    def table(topic: str, title: str, cell: Callable[[Figures], str]) -> Table:
        rows = {method: list(map(cell, entry["planes"])) for method, entry in methods.items()}
        return Table(topic, title, header, rows)

    def residuals(title: str, key: str) -> Table:
        like = smallest(plane[key] for entry in methods.values() for plane in entry["planes"])
        title = f"Unbiased residuals: {title} (µm)"
        return table("residuals", title, lambda plane: number(plane[key], MICROMETRE.scale, like))

    def pointing(plane: Figures) -> str:
        return plus_minus(plane["pointing_error"], plane["pointing_uncertainty"], MICROMETRE.scale)

    return [
        table(
            "estimated",
            "RMS pointing error of the other planes, found without truth (µm)",
            pointing,
        ),
        residuals("68% half-width", "width68"),
        residuals("RMS", "rms"),
        table(
            "residuals",
            "Unbiased residuals: gain in 68% width over the best conventional fit",
            lambda plane: with_error(plane["conventional_gain_width68"], 2, "±"),
        ),
        table(
            "pulls",
            "Residual pulls: 68% half-width (ideal: 1)",
            lambda plane: number(plane["pull_width"], like=1.0),
        ),
    ]


def mean_residuals(methods: Figures) -> Table:
    """The residuals, averaged over the planes."""
    planes = {method: measured(entry, None) for method, entry in methods.items()}
    like = smallest(mean_of(own, "width68") for own in planes.values())
    gains = {method: [mean_gain(own, key) for key in _GAINS] for method, own in planes.items()}
    rows = {
        method: [
            *(number(mean_of(own, measure), MICROMETRE.scale, like) for measure in MEASURES),
            percent(mean_of(own, "coverage")),
            *(with_error(gain, 2, "±") for gain in gains[method]),
        ]
        for method, own in planes.items()
    }
    header = ["68%", "RMS", "cover", "68% gain", "RMS gain"]
    note = sentences(
        "They include each hit's own error, and so understate the gain of a track.",
        _name_baselines(gain for pair in gains.values() for gain in pair),
    )
    return Table("residuals", "Unbiased residuals, mean of the planes (µm)", header, rows, note)


def fits(methods: Figures) -> Table:
    """How many tracks each method fitted, and how well."""
    rows = {
        method: [
            entry["algorithm"] or MISSING,
            f"{entry['fitted']:,}",
            f"{entry['failed']:,}",
            number(entry["goodness"]["chi2_per_ndof"], like=1.0),
            number(entry["goodness"]["median_p_value"], like=1.0),
            percent(entry["goodness"]["p_below_1_percent"]),
            percent(entry["goodness"]["outlier_rate"]),
        ]
        for method, entry in methods.items()
    }
    header = ["algorithm", "fitted", "failed", "χ²/ndof", "median p", "p < 1%", "outliers"]
    return Table("fits", "Fits", header, rows, failures(methods))


def failures(methods: Figures) -> str:
    """A sentence on the causes of the failed fits, with the most that any method had of each."""
    parts = []
    for cause in dict.fromkeys(cause for entry in methods.values() for cause in entry["failures"]):
        counts = {entry["failures"].get(cause, 0) for entry in methods.values()}
        bound = "up to " if len(counts) > 1 else ""
        parts.append(f"{cause} ({bound}{max(counts):,})")
    return f"Failed: {', '.join(parts)}." if parts else ""
