"""What a tracks file says about the run that made it."""

import json
import os
from collections import Counter
from itertools import zip_longest
from pathlib import Path

import h5py
import numpy as np

from trackfit._version import __version__
from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.notes import Note, notes_json
from trackfit.common.status import Status
from trackfit.hits.columns import Hits
from trackfit.tables.hdf5_files import open_hdf5, reading

from .fingerprint import Fingerprint, check_unchanged
from .inputs import Inputs
from .summary import FitSummary
from .task import Receipt, Recipe, fitter_for

_TALLIES = ("statuses", "counts", "skipped")  # the fields of the summary that are stored as JSON


def summarise(output: Path, recipe: Recipe, inputs: Inputs, receipts: list[Receipt]) -> FitSummary:
    """Add up the receipts of all batches."""
    counts: Counter[str] = Counter()
    for receipt in receipts:
        counts.update(receipt.counts)
    statuses = {}
    for method in recipe.options.methods:
        by_code = zip_longest(*(receipt.statuses[method] for receipt in receipts), fillvalue=0)
        totals = map(sum, by_code)
        statuses[method] = {Status(code).name: total for code, total in enumerate(totals) if total}
    return FitSummary(
        output=output,
        tracks=sum(receipt.tracks for receipt in receipts),
        algorithms=dict(fitter_for(recipe).algorithms),
        statuses=statuses,
        counts=dict(sorted(counts.items())),
        skipped={inputs.paths[file]: inputs.skipped[file] for file in sorted(inputs.skipped)},
    )


def describe_run(
    recipe: Recipe,
    fingerprint: Fingerprint,
    summary: FitSummary,
    paths: list[str],
    sample: Hits,
    notes: list[Note],
    file: h5py.File,
) -> None:
    """Write all of a tracks file except the columns that have one row for each track."""
    file.attrs.update(
        detector=recipe.detector,
        notes=notes_json(notes),
        program_version=__version__,
        options=json.dumps(fingerprint["options"]),
        fingerprint=json.dumps(fingerprint),
        **{name: json.dumps(getattr(summary, name)) for name in _TALLIES},
    )
    names = [os.fsencode(path).decode("utf-8", "backslashreplace") for path in paths]
    file.create_dataset("files", data=names, dtype=h5py.string_dtype())
    for name in ("dut", "reference"):
        if planes := getattr(recipe.options, name):
            file[name] = np.array(planes, np.int32)
    for method, algorithm in summary.algorithms.items():
        file[f"fits/{method}"].attrs["algorithm"] = algorithm
        file[f"fits/{method}/parameters"].attrs["names"] = list(fitter_for(recipe).names)
    for name, column in vars(sample).items():
        if column is not None and name != "row":
            file[f"sample/hits/{name}"] = column


def finished_run(output: Path, fingerprint: Fingerprint, paths: list[str]) -> FitSummary:
    """The summary in a complete output. One that another run has made is refused."""
    try:
        with open_hdf5(output) as file, reading(output, "its attributes"):
            tallies = {name: json.loads(file.attrs[name]) for name in _TALLIES}
            algorithms = {m: file[f"fits/{m}"].attrs["algorithm"] for m in tallies["statuses"]}
            summary = FitSummary(output, len(file["event"]), algorithms, **tallies)
            before = json.loads(file.attrs["fingerprint"])
    except InputError:
        raise InputError(
            f"{output}: cannot resume, because this is not the output of a fit, or cannot be read"
        ) from None
    check_unchanged(before, fingerprint, paths, output)
    log.info("%s is complete already.", output)
    return summary
