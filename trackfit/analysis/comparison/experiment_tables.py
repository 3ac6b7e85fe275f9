"""The tables of what an experiment measures: momenta, kinks, planes under test, and changes."""

from .ranking import Figures
from .table import Table, sentences
from .units import MICROMETRE, MISSING, number, percent, plus_minus, unit_of

# Where a resolution against momentum can come from, with the best source first.
RESOLUTION_SOURCES = {
    "width68": "68% width of the true errors",
    "estimated_width68": "68% width, found without truth",
    "stated_resolution": "median of the stated errors",
}


def _withheld(what: str, reasons: list[str | None]) -> str:
    return sentences(*(f"No {what}: {reason}." for reason in dict.fromkeys(reasons) if reason))


def momentum(methods: Figures) -> Table:
    figures = {method: entry["momentum"] for method, entry in methods.items() if entry["momentum"]}
    keys = ("stated_resolution", "bias", "rms", "width68", "wrong_charge")
    rows = {
        method: [number(own["median"]), *(percent(own[key], 2) for key in keys)]
        for method, own in figures.items()
    }
    header = ["median (GeV/c)", "stated σ", "bias", "RMS", "68%", "wrong charge"]
    note = sentences(
        "Errors are relative ones of q/p.",
        _withheld("fitted momentum", [own["withheld"] for own in figures.values()]),
    )
    return Table("momentum", "Momentum", header, rows, note)


def momentum_bins(methods: Figures) -> tuple[dict[str, list[Figures]], str | None]:
    """Each method's bins of momentum, and the key of the best resolution that they hold."""
    bins = {
        name: own["momentum"]["by_momentum"] for name, own in methods.items() if own["momentum"]
    }
    every_bin = [entry for own in bins.values() for entry in own]
    sources = (key for key in RESOLUTION_SOURCES if any(entry[key] for entry in every_bin))
    return bins, next(sources, None)


def resolution_by_momentum(methods: Figures) -> Table:
    """A row for each bin of momentum, and a column for each method."""
    title = "Momentum resolution against momentum"
    bins, source = momentum_bins(methods)
    if source is None:
        return Table("momentum", title, [], {})
    rows = {}
    for index, cells in enumerate(zip(*bins.values(), strict=True), 1):
        first = cells[0]  # all methods share the bins
        rows[str(index)] = [
            f"{number(first['low'])} to {number(first['high'])}",
            number(first["momentum"]),
            f"{first['tracks']:,}",
            *(percent(cell[source], 2) for cell in cells),
        ]
    header = ["p (GeV/c)", "median", "tracks", *bins]
    note = f"Relative errors of q/p: the {RESOLUTION_SOURCES[source]}."
    return Table("momentum", title, header, rows, note, key="bin")


def kinks(title: str, figures: Figures, key: str = "method") -> Table:
    """The distribution of the kink at the target. `figures` holds those of each row."""
    unit = unit_of("kink_x")
    keys = ("mean", "median", "width68", "rms", "stated_error", "rms_without_error")
    rows = {
        name: [number(own[key], unit.scale, own["width68"]) for key in keys]
        for name, own in figures.items()
    }
    header = ["mean", "median", "68%", "RMS", "stated σ", "RMS less σ"]
    note = "The last is the RMS of the true kinks: the stated σ is taken off in quadrature."
    return Table("target", f"{title} ({unit.name})", header, rows, note, key)


def under_test(title: str, figures: Figures, reference: list[int], key: str = "method") -> Table:
    """Efficiency and resolution. `figures` holds those of each row."""
    rows = {}
    for name, own in figures.items():
        low, high = own["efficiency_interval"]
        rows[name] = [
            f"{own['tracks']:,}",
            percent(own["efficiency"], 2),
            MISSING if low is None else f"{100 * low:.2f}-{100 * high:.2f}",
            number(own["residual_deviation"], MICROMETRE.scale),
            number(own["prediction_error"], MICROMETRE.scale),
            plus_minus(own["resolution"], own["resolution_error"], MICROMETRE.scale),
            number(own["core_resolution"], MICROMETRE.scale),
        ]
    header = ["tracks", "effic.", "68% range", "resid.", "track", "resolution", "core"]
    counted = "Of the tracks on live strips"
    if reference:
        counted += f", with a hit in plane {', '.join(map(str, reference))}"
    both = [own["efficiency_withheld"] for own in figures.values()]
    only_resolution = [own["resolution_withheld"] for own in figures.values()]
    note = sentences(
        f"{counted}.",
        _withheld("efficiency or resolution", both),
        _withheld("resolution", [reason for reason in only_resolution if reason not in both]),
    )
    return Table("under test", f"{title} (µm)", header, rows, note, key)


def changes(found: list[Figures]) -> Table:
    rows = {
        str(index): [
            " or ".join(map(str, [change["plane"], *change["or_planes"]])),
            *(str(change[key]) for key in ("kind", "file", "event")),
            number(change["shift"], MICROMETRE.scale),
        ]
        for index, change in enumerate(found, 1)
    }
    header = ["plane", "kind", "input", "event", "shift (µm)"]
    return Table("changes", "Changes during the run", header, rows, key="change")
