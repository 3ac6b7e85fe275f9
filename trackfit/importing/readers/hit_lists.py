"""Tables of strips, pixels or positions, as readings."""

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
from ..job import Job
from ..readings import BATCH_ROWS, POSITION, READING, readings
from .flattening import one_row_a_reading
from .names import UNITS, named_unit
from .recognise import Source
from .role_numbers import number_readers
from .roles import choose_columns, unit_of
from .times import Clock, outside_time_cut

MAX_CHANNEL = 2**31
_LIMITS = {"strip": MAX_CHANNEL, "column": 2**16, "row": 2**16, "chip": MAX_STRIPS, "sample": 2**31}
_FIELDS = {"adc": "signal", "column": "strip", "chip": "row"}


class HitTable:
    """One table of hits. `plane` is the plane of all its rows if it has no such column."""

    def __init__(
        self, source: Source, plane: int, alone: bool, clock: Clock | None, job: Job
    ) -> None:
        self.table, self.label, self._source = source.table, source.table.label, source
        self._plane, self._clock, self._job = plane, clock, job
        self.roles, self.samples = choose_columns(source, job.options)
        self._key = next(role for role in ("strip", "column", "x") if role in self.roles)
        self._nested = self.table.is_nested(self.roles[self._key])
        # A list of positions that is the only one, and names no planes, has an entry for each.
        by_place = self._key == "x" and self._nested and (alone or bool(source.column))
        self._by_place = by_place and "plane" not in self.roles
        self.has_planes = self._by_place or "plane" in self.roles
        self.views = 2 if self.roles.keys() & {"row", "y"} else 1
        self.units = {
            role: unit_of(self.label, [name, self.roles["x"]], job.options.unit)
            for role, name in self.roles.items()
            if role in ("x", "y") or role.endswith("error")
        }
        self.has_unit = bool(job.options.unit or named_unit(self.roles.get("x", "")))
        self._sign_bits = 0
        self._readers = number_readers(self.table, self.roles, job.options.planes)

    def batches(self, advance: Callable[[float], None]) -> Iterator[Array]:
        table, ledger = self.table, self._job.ledger
        names = list(dict.fromkeys([*self.roles.values(), *self.samples]))
        runs: set[str] = set()
        size = BATCH_ROWS // max(len(self.samples), 1)
        if any(map(table.is_nested, names)) and (
            first := next(table.batches(names, 100, ledger), None)
        ):
            size = max(BATCH_ROWS // max(len(self._flat(first)[1]) // len(first.position), 16), 1)
        for batch in table.batches(names, size, ledger):
            columns, position = self._flat(batch)
            if "run" in columns and len(runs) < 2:
                runs.update(pc.unique(as_text(columns["run"])).to_pylist())
            yield self._readings(columns, position)
            advance(batch.done)
        if len(runs) > 1:
            ledger.warn(
                f"{self.label}: '{self.roles['run']}' names several runs, but equal event "
                "numbers make one event; if they restart in each run, give one file a run"
            )

    def _flat(self, batch: Batch) -> tuple[dict[str, Column], Array]:
        columns = {role: batch.columns[name] for role, name in self.roles.items()}
        if self._source.column:
            columns |= {"x": columns["x"][:, :, 0], "y": columns["y"][:, :, 1]}
        if self._by_place:
            if not isinstance(places := columns["x"], np.ndarray):
                raise InputError(
                    f"{self.label}: the plane column is missing, and the lists differ in length"
                )
            columns["plane"] = np.indices(places.shape)[1]
        samples = [batch.columns[name] for name in self.samples]
        columns, row = one_row_a_reading(columns, self._key, samples, self.label)
        return columns, batch.position[row]

    def _numbers(self, columns: dict[str, Column], position: Array) -> dict[str, Array]:
        options = self._job.options
        values = {"event": position, "plane": np.full(len(position), self._plane)}
        for role, column in columns.items():
            if role not in self._readers:
                values[role] = column
            elif role != "run":
                values[role] = self._readers[role](column)
        if self._clock:
            whole = NumberReader(self.table, self.roles["time"], whole=True)
            values["event"] = self._clock.ticks(values["time"], lambda: whole(columns["time"]))
        elif options.counter_bits != 0:
            values["event"] = self._unsigned(values["event"])
        for role, unit in self.units.items():
            values[role] = values[role] * UNITS[unit]
        if self._key != "x" and "adc" not in values:
            values["adc"] = np.ones(len(position))
        elif options.charge_offset is not None:
            values["adc"] = values["adc"] + options.charge_offset
        elif self._key == "column" and not options.adc_values:
            values["adc"] = values["adc"] + 1  # beam_telescope_analysis counts charge from 0
        return values

    def _unsigned(self, event: Array) -> Array:
        self._sign_bits = max(self._sign_bits, sign_bits(event))
        if not self._sign_bits:
            return event
        self._job.ledger.warn(
            f"{self.label}: negative event numbers are read as {self._sign_bits} bits without a "
            "sign; --counter-bits 0 skips them"
        )
        return event + 2**self._sign_bits * ((event < 0) & (event != NOT_WHOLE))

    def _readings(self, columns: dict[str, Column], position: Array) -> Array:
        options, ledger = self._job.options, self._job.ledger
        values, place = self._numbers(columns, position), self.table.place_among(position)
        faults = {"the time is not a number": values["event"] == NOT_WHOLE} if self._clock else {}
        for role in ("event", "plane", *_LIMITS):
            if role in values:
                faults[f"the {role} is not a whole number"] = values[role] == NOT_WHOLE
        if not self._clock:
            faults["the event number is negative"] = values["event"] < 0
        unknown = "is not among --planes" if options.planes else "number is out of range"
        faults[f"the plane {unknown}"] = (values["plane"] < 0) | (values["plane"] >= MAX_PLANES)
        for role in (role for role in _LIMITS if role in values):
            number = values[role]
            faults[f"the {role} number is out of range"] = (number < 0) | (number >= _LIMITS[role])
        if (noise := values.get("noise")) is not None:
            faults["the noise is not positive"] = ~((noise > 0) & (noise < 1e30))
        if options.time_cut:
            faults |= outside_time_cut(values["time"], options.time_cut)
        wanted = np.ones(len(position), bool)
        if self._key == "x":
            given = np.sum([np.isfinite(values[axis]) for axis in "xy" if axis in values], axis=0)
            if self._by_place:  # there, NaN is a plane without a hit
                wanted = given > 0
            else:
                faults["the position is not a number"] = given == 0
                half = (given > 0) & (given < self.views)
                ledger.reject({"x or y is not a number, and the other is kept": half}, place)
            for axis, name in ((a, n) for a in "xy" for n in ("size", "error") if n in values):
                values.setdefault(axis + name, values[name])
        else:
            faults["the ADC value is not a number"] = ~(np.abs(values["adc"]) < 1e30)
        good = wanted & ledger.reject(faults, place)
        fields = {_FIELDS.get(role, role): array[good] for role, array in values.items()}
        with np.errstate(over="ignore"):
            return readings(dtype=POSITION if self._key == "x" else READING, **fields)


def open_lists(sources: Sequence[Source], map_gives_planes: bool, job: Job) -> list[HitTable]:
    """Tables without a plane column are one plane each: there must be a place for all."""
    files, planes = len({source.table.path for source in sources}), len(job.strips)
    runs = job.options.runs or (planes == 1 and sources[0].format == "hits")
    count = len(sources) // files if runs else len(sources)
    clock = Clock(job.options.window) if job.options.window else None
    tables = [HitTable(s, k % count, count == 1, clock, job) for k, s in enumerate(sources)]
    for role in ("adc", "y", "plane"):
        has = [table.has_planes if role == "plane" else role in table.roles for table in tables]
        if any(has) and not all(has):
            label = tables[has.index(False)].label
            raise InputError(f"{label}: the {role} column is missing, unlike in the others")
    if map_gives_planes or tables[0].has_planes:
        return tables
    views = tables[0].views
    if planes and count * views > planes:
        needed = f"{2 * count}: columns, then rows, for each" if views == 2 else f"{count}"
        raise InputError(
            f"the detector has too few planes for {count} tables; it needs {needed}. "
            "If the files are runs of one plane, pass --runs"
        )
    if count == 1 and planes != views and sources[0].format != "bta":
        used = {*tables[0].roles.values(), *tables[0].samples}
        unused = [name for name in sources[0].table.names if name not in used]
        message = f"{sources[0].label}: the plane column is missing"
        advice = f"name it with --columns plane=NAME (unused: {', '.join(unused) or 'none':.200})"
        if planes:
            raise InputError(
                f"{message}; {advice}, give one file a plane, or give a --map with planes"
            )
        if unused:
            job.ledger.warn(f"{message}, so all hits go to plane 0; {advice}")
    return tables
