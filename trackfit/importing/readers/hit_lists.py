"""Turns tables of strips, pixels or positions into readings."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow.compute as pc

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector.schema import MAX_PLANES
from trackfit.detector.sensor import MAX_STRIPS
from trackfit.tables.numbers import NOT_WHOLE, NumberReader, as_text
from trackfit.tables.table import Batch, Column

from ..events.counters import sign_bits
from ..interpretation import GUESSED, STATED
from ..job import Job
from ..layout.names import UNITS, named_unit
from ..layout.roles import settle_roles, unit_of
from ..layout.sources import Source
from ..options import MAX_SIGNAL
from ..readings import BATCH_ROWS, MAX_CHANNEL, MAX_PIXELS, POSITION, READING, readings
from .flattening import one_row_a_reading
from .role_numbers import number_readers
from .times import Clock, outside_time_cut

# Each of these numbers must be below its limit.
_LIMITS = {
    "strip": MAX_CHANNEL,
    "column": MAX_PIXELS,
    "row": MAX_PIXELS,
    "chip": MAX_STRIPS,
    "sample": 2**31,
}
_FIELDS = {"adc": "signal", "column": "strip", "chip": "row"}  # of `READING`, where named otherwise
_TRIAL_ROWS = 100  # of a table of lists, to see how many readings a row holds
_FEWEST_READINGS_A_ROW = 16  # is assumed, in case the first rows are emptier than the later ones


class HitTable:
    """One table of hits.

    Attributes:
        roles: The column of each role that is read.
        samples: The columns of time samples, if there are any.
        views: How many of the detector's planes each plane of the table gives.
        units: The unit of each role that is a length.
    """

    def __init__(
        self, source: Source, plane: int, is_only_table: bool, clock: Clock | None, job: Job
    ) -> None:
        """`plane` is the plane of all rows, if the table does not tell their planes itself."""
        self.table, self.label, self._source = source.table, source.table.label, source
        self._plane, self._clock, self._job = plane, clock, job
        self.roles, self.samples = settle_roles(source, job)
        self._main_role = next(role for role in ("strip", "column", "x") if role in self.roles)
        self._has_positions = self._main_role == "x"
        # In lists of positions that name no planes, the k-th entry belongs to plane k.
        has_lists = self.table.is_nested(self.roles[self._main_role])
        lists_stations = (
            self._has_positions and has_lists and (is_only_table or bool(source.column))
        )
        self._plane_is_index = lists_stations and "plane" not in self.roles
        self.has_planes = self._plane_is_index or "plane" in self.roles
        self.views = 2 if self.roles.keys() & {"row", "y"} else 1
        self.units = {
            role: unit_of(self.label, [name, self.roles["x"]], job.options.unit)
            for role, name in self.roles.items()
            if role in ("x", "y") or role.endswith("error")
        }
        self.has_unit = bool(job.options.unit or named_unit(self.roles.get("x", "")))
        self._sign_bits = 0
        self._readers = number_readers(self.table, self.roles, job.options.planes)

    @property
    def unused_columns(self) -> list[str]:
        used = {"", *self.roles.values(), *self.samples}
        return [name for name in self.table.names if name not in used]

    def batches(self, advance: Callable[[float], None]) -> Iterator[Array]:
        """The readings that have no fault. `advance` is told the fraction that has been read."""
        names = list(dict.fromkeys([*self.roles.values(), *self.samples]))
        runs: set[str] = set()
        for batch in self.table.batches(names, self._rows_a_batch(names), self._job.ledger):
            columns, position = self._flat(batch)
            if "run" in columns and len(runs) < 2:
                runs.update(pc.unique(as_text(columns["run"])).to_pylist())
            yield self._readings(columns, position)
            advance(batch.done)
        if len(runs) > 1:
            self._job.ledger.warn(
                f"{self.label}: '{self.roles['run']}' names several runs, but equal event "
                "numbers make one event; if they restart in each run, give one file a run"
            )

    def _rows_a_batch(self, names: Sequence[str]) -> int:
        """So many rows of the table hold about `BATCH_ROWS` readings."""
        readings_a_row = max(len(self.samples), 1)
        if any(map(self.table.is_nested, names)):
            trial = next(self.table.batches(names, _TRIAL_ROWS, self._job.ledger), None)
            found = len(self._flat(trial)[1]) // len(trial.position) if trial else 0
            readings_a_row = max(found, _FEWEST_READINGS_A_ROW * readings_a_row)
        return max(BATCH_ROWS // readings_a_row, 1)

    def _flat(self, batch: Batch) -> tuple[dict[str, Column], Array]:
        """The columns by role with one row a reading, and the place of each reading in the file."""
        columns = {role: batch.columns[name] for role, name in self.roles.items()}
        if self._source.column:
            columns |= {"x": columns["x"][:, :, 0], "y": columns["y"][:, :, 1]}
        if self._plane_is_index:
            if not isinstance(positions := columns["x"], np.ndarray):
                raise InputError(
                    f"{self.label}: the plane column is missing, and the lists differ in length"
                )
            columns["plane"] = np.indices(positions.shape)[1]
        samples = [batch.columns[name] for name in self.samples]
        columns, row = one_row_a_reading(columns, self._main_role, samples, self.label)
        return columns, batch.position[row]

    def _numbers(self, columns: dict[str, Column], position: Array) -> dict[str, Array]:
        """The columns as numbers, with lengths in mm. A row's place stands in for its event."""
        options = self._job.options
        values = {"event": position, "plane": np.full(len(position), self._plane)}
        for role, column in columns.items():
            if role not in self._readers:  # made by `_flat`, and a number already
                values[role] = column
            elif role != "run":
                values[role] = self._readers[role](column)
        if self._clock:
            read_exactly = NumberReader(self.table, self.roles["time"], whole=True)
            values["event"] = self._clock.ticks(
                values["time"], lambda: read_exactly(columns["time"])
            )
        elif options.counter_bits != 0:
            values["event"] = self._unsigned(values["event"])
        for role, unit in self.units.items():
            values[role] = values[role] * UNITS[unit]
        if not self._has_positions and "adc" not in values:
            values["adc"] = np.ones(len(position))
        elif options.charge_offset is not None:
            values["adc"] = values["adc"] + options.charge_offset
        return values

    def _unsigned(self, event: Array) -> Array:
        """The event numbers, where a counter that was stored with a sign ran into negative ones."""
        self._sign_bits = max(self._sign_bits, sign_bits(event))
        if not self._sign_bits:
            return event
        self._job.ledger.warn(
            f"{self.label}: negative event numbers are read as {self._sign_bits} bits without a "
            "sign; --counter-bits 0 skips them"
        )
        return np.where((event < 0) & (event != NOT_WHOLE), event + 2**self._sign_bits, event)

    def _faults(self, values: dict[str, Array]) -> dict[str, Array]:
        """For each cause of a fault that any format can have, the readings that have it."""
        options, faults = self._job.options, {}
        if self._clock:
            faults["the time is not a number"] = values["event"] == NOT_WHOLE
        limited = [role for role in _LIMITS if role in values]
        for role in ("event", "plane", *limited):
            faults[f"the {role} is not a whole number"] = values[role] == NOT_WHOLE
        if not self._clock:
            faults["the event number is negative"] = values["event"] < 0
        unknown = "is not among --planes" if options.planes else "number is out of range"
        faults[f"the plane {unknown}"] = (values["plane"] < 0) | (values["plane"] >= MAX_PLANES)
        for role in limited:
            number = values[role]
            faults[f"the {role} number is out of range"] = (number < 0) | (number >= _LIMITS[role])
        if (noise := values.get("noise")) is not None:
            faults["the noise is not positive"] = ~((noise > 0) & (noise < MAX_SIGNAL))
        if options.time_cut:
            faults |= outside_time_cut(values["time"], options.time_cut)
        return faults

    def _readings(self, columns: dict[str, Column], position: Array) -> Array:
        values, ledger = self._numbers(columns, position), self._job.ledger
        faults, place = self._faults(values), self.table.place_among(position)
        is_hit = np.ones(len(position), bool)
        if self._has_positions:
            known = np.sum([np.isfinite(values[axis]) for axis in "xy" if axis in values], axis=0)
            if self._plane_is_index:  # there, NaN is a plane without a hit
                is_hit = known > 0
            else:
                faults["the position is not a number"] = known == 0
                lacks_one = (known > 0) & (known < self.views)
                ledger.reject({"x or y is not a number, and the other is kept": lacks_one}, place)
            for name in values.keys() & {"size", "error"}:  # one column serves both views
                values.setdefault(f"x{name}", values[name])
                values.setdefault(f"y{name}", values[name])
        else:
            faults["the ADC value is not a number"] = ~(np.abs(values["adc"]) < MAX_SIGNAL)
        good = is_hit & ledger.reject(faults, place)
        fields = {_FIELDS.get(role, role): array[good] for role, array in values.items()}
        with np.errstate(over="ignore"):
            return readings(dtype=POSITION if self._has_positions else READING, **fields)


def open_lists(sources: Sequence[Source], map_gives_planes: bool, job: Job) -> list[HitTable]:
    """The sources as tables of hits. Tables that do not tell their planes are one plane each."""
    files, options = len({source.table.path for source in sources}), job.options
    files_are_runs = options.runs or (len(job.strips) == 1 and sources[0].format == "hits")
    tables_a_run = len(sources) // files if files_are_runs else len(sources)
    clock = Clock(options.window) if options.window else None
    tables = [
        HitTable(source, k % tables_a_run, tables_a_run == 1, clock, job)
        for k, source in enumerate(sources)
    ]
    for role in ("adc", "y", "plane"):
        has_it = [table.has_planes if role == "plane" else role in table.roles for table in tables]
        if any(has_it) and not all(has_it):
            label = tables[has_it.index(False)].label
            raise InputError(f"{label}: the {role} column is missing, unlike in the others")
    if not (map_gives_planes or tables[0].has_planes):
        _check_one_table_a_plane(tables[0], tables_a_run, sources[0], job)
        if files > 1:
            answer = (
                "runs, one after another" if files_are_runs else "one plane each, in their order"
            )
            job.interpretation.settle(
                "files", answer, STATED if options.runs else GUESSED, "--runs"
            )
    return tables


def _check_one_table_a_plane(table: HitTable, count: int, source: Source, job: Job) -> None:
    """The detector must have a place for each of `count` tables. A lone one may lack a column."""
    planes = len(job.strips)
    if planes and count * table.views > planes:
        needed = f"{2 * count}: columns, then rows, for each" if table.views == 2 else f"{count}"
        raise InputError(
            f"the detector has too few planes for {count} tables; it needs {needed}. "
            "If the files are runs of one plane, pass --runs"
        )
    if count > 1 or planes == table.views or source.format == "bta":
        return
    unused = ", ".join(table.unused_columns)
    message = f"{source.label}: the plane column is missing"
    advice = f"name it with --columns plane=NAME (unused: {unused or 'none':.200})"
    if planes:
        raise InputError(f"{message}; {advice}, give one file a plane, or give a --map with planes")
    if unused:
        job.ledger.warn(f"{message}, so all hits go to plane 0; {advice}")
