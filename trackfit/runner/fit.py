"""`fit`: from events files to a tracks file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from trackfit.calibration.completion import SAMPLE_HITS, complete_detector
from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.notes import (
    Note,
    collect_notes,
    notes_json,
    parse_notes,
    warn,
    without_repeats,
)
from trackfit.common.types import PathLike
from trackfit.detector import DetectorLike, detector_text
from trackfit.hits.columns import Hits, first_events
from trackfit.hits.plausibility import warn_of_mismatch
from trackfit.io.notes import notes_of_events
from trackfit.io.output import check_name
from trackfit.io.plan import EventRangeLike, parse_event_range
from trackfit.io.replacing import keep_data
from trackfit.likelihood.methods import parse_methods, split_method

from .description import describe_run, finished_run, summarise
from .fingerprint import Fingerprint, check_unchanged, take_fingerprint
from .inputs import Inputs, expand_inputs, warn_of_repeats
from .journal import Journal
from .options import Options, Planes, check_workers, parse_minimizer, parse_planes
from .pipeline import fit_remaining
from .store import Store
from .summary import FitSummary
from .task import Batch, Recipe, fit_batch, fitter_for
from .workers import start_workers

# Small enough for a batch's arrays to stay in cache, and for an interruption to cost little.
BATCH_HITS = {"newton": 80_000, "minuit": 3_000}
STORED_SAMPLE_HITS = 20_000  # kept in the output, for the plots and tests of `compare`


def fit(
    events: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    detector: DetectorLike | None = None,
    methods: str | Iterable[str] | None = None,
    minimizer: str = "newton",
    dut: Planes = (),
    reference: Planes = (),
    event_range: EventRangeLike = None,
    effective_hits: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    progress: bool = False,
) -> FitSummary:
    """Find and fit the tracks of events files, and write them to a tracks file.

    The results are the same, bit for bit, for any `jobs`, on a cluster, and after a resume.

    Args:
        events: An events file or a glob pattern, or several. A file that cannot be read is named
            in a warning and in the summary's `skipped`, and the others are fitted.
        output: The tracks file. It appears only when it is complete.
        detector: A detector, a detector file or a preset. By default, the one in the events.
        methods: Names such as "mean" or "ls-eta", as a list or with commas between them. By
            default, every least-squares variant that suits the hits, "robust", "wls", "ml"
            and "mean".
        minimizer: "newton" (compiled) or "minuit" (iminuit), for the `ml` methods.
        dut: Planes under test, which are predicted but left out of the fit.
        reference: Planes that share the time window of those under test. They stay in the fit,
            and `compare` counts only tracks with a hit in them towards an efficiency.
        event_range: Fit only the event numbers from FIRST up to, but not including, END:
            "FIRST:END", a pair or a range. Either end may be left out.
        effective_hits: For each `mean` method, also store the Gaussian hits with which another
            fitter finds the same tracks.
        jobs: How many batches to fit at once. By default, one a core and at most 8.
        scheduler: The address of a dask.distributed scheduler whose workers do the fitting.
        resume: Continue an interrupted run with the same inputs and options.
        progress: Show a progress bar on a terminal.

    Raises:
        InputError: An option is wrong, no input can be read, or the run cannot be resumed.
        OSError: The disk is full or the cluster is lost. The finished batches are kept.

    Examples:
        >>> import trackfit
        >>> events = trackfit.simulate("plain", 100, "events.h5")
        >>> fit(events, "tracks.h5", methods="ls-cog2,mean", event_range="20:").tracks
        80
    """
    options = Options(
        parse_methods(methods),
        parse_minimizer(minimizer),
        parse_planes("dut", dut),
        parse_planes("reference", reference),
        parse_event_range(event_range),
        bool(effective_hits),
    )
    check_workers(jobs, scheduler)
    paths = expand_inputs(events)
    target = check_name(output, [*paths, detector])
    with (
        collect_notes("fit") as notes,
        Journal(target) as journal,
        _advice_on_failure(journal, target),
    ):
        warn_of_repeats(paths)
        inputs = Inputs(paths, detector, BATCH_HITS[options.minimizer], options.event_range)
        check_name(target, chain(*inputs.sources.values()))
        options.check_planes(len(inputs.detector.plane))
        sample = inputs.sample(max(SAMPLE_HITS, STORED_SAMPLE_HITS))
        if methods is None:
            options = replace(options, methods=parse_methods(None, sample.form))
        fingerprint = take_fingerprint(inputs, options)
        if resume and journal.header:
            check_unchanged(journal.header["fingerprint"], fingerprint, paths, target)
        elif resume and target.exists():
            return finished_run(target, fingerprint, paths)

        with start_workers(options.minimizer, jobs, scheduler, inputs.batch_count) as workers:
            keep_data(target, may_replace=("tracks",))
            if resume and journal.header:
                # Completing the detector again might round differently on this machine.
                recipe = Recipe(journal.header["detector"], options, inputs.truth_names)
                for note in parse_notes(journal.header.get("notes", "[]")):
                    warn(note.text, note.planes, doubts_model=note.doubts_model)
            else:
                recipe = _start(journal, inputs, options, sample, fingerprint, notes)
            # One event shows which columns there are, and compiles the kernels once for all jobs.
            example, _ = fit_batch(recipe, Batch(0, first_events(sample, 1), None))
            store = Store(journal, example, sum(plan.events for plan in inputs.plans.values()))
            fit_remaining(recipe, inputs, store, workers, progress)

        summary = summarise(target, recipe, inputs, journal.receipts)
        if not any("GOOD" in statuses for statuses in summary.statuses.values()):
            warn(
                "no track could be fitted; check that the hits are usable, that the "
                "planes share event numbers, and that they are aligned"
            )
        stored = first_events(sample, STORED_SAMPLE_HITS)
        every_note = without_repeats([*_inherited_notes(inputs), *notes])
        describe = partial(describe_run, recipe, fingerprint, summary, paths, stored, every_note)
        store.finish(target, describe)
    return summary


def _inherited_notes(inputs: Inputs) -> list[Note]:
    """The notes of the events files that were fitted, and then those of the detector file."""
    fitted = [inputs.paths[file] for file in inputs.plans]
    of_events = notes_of_events(fitted, name_sources=len(inputs.paths) > 1)
    return of_events + [stored.as_note() for stored in inputs.detector.note]


def _start(
    journal: Journal,
    inputs: Inputs,
    options: Options,
    sample: Hits,
    fingerprint: Fingerprint,
    notes: list[Note],
) -> Recipe:
    """Estimate what the detector file lacks, and begin the journal of a new run.

    The journal keeps the `notes` given so far, since a resumed run does not repeat this step.
    """
    if sample.form == "signals":
        warn_of_mismatch(inputs.detector, sample)
    estimators, algorithms = zip(*map(split_method, options.methods), strict=True)
    first = first_events(sample, SAMPLE_HITS)
    completed = complete_detector(
        inputs.detector, first, options.dut, algorithms, "robust" in estimators
    )
    recipe = Recipe(detector_text(completed), options, inputs.truth_names)
    fitter_for(recipe)  # options that do not suit the detector must not cost saved work
    if journal.receipts:
        log.warning("warning: discarding an unfinished run, since --resume was not given")
    journal.start(
        {"fingerprint": fingerprint, "detector": recipe.detector, "notes": notes_json(notes)}
    )
    return recipe


@contextmanager
def _advice_on_failure(journal: Journal, output: Path) -> Iterator[None]:
    """When the run fails, say how to resume it, and name the output in an error of the disk."""
    earlier = len(journal.receipts)
    try:
        yield
    except (KeyboardInterrupt, OSError, MemoryError, InputError) as error:
        tracks = sum(receipt.tracks for receipt in journal.receipts)
        was_refused = isinstance(error, InputError) and len(journal.receipts) <= earlier
        if tracks and not was_refused:
            advice = "%s tracks are saved in %s; repeat the command with --resume to continue."
            log.warning(advice, f"{tracks:,}", journal.folder)
        if isinstance(error, OSError) and error.errno and error.filename is None:
            error.filename = str(output)
        raise
