"""A column of frames, read in blocks of whole frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.tables.numbers import as_whole
from trackfit.tables.table import Batch, flat_values, is_uneven

from ..events.counters import Steps
from ..job import Job
from ..ledger import Ledger
from .names import match_roles
from .recognise import Source

MAX_CHANNELS = 2**18
BLOCK_FRAMES = 500
_BLOCK_VALUES = 2**23
_ZERO_PADDING = 8
_FEWEST_CHANNELS = 32  # a shorter last axis, after a longer one, counts planes


@dataclass(frozen=True)
class Block:
    event: Array
    time: Array  # NaN where the table has none
    raw: Array  # (frames, samples, all channels) float32
    done: float


class FrameStream:
    """`shape` is (planes, channels). A flat column is cut into frames of `flat_channels`."""

    def __init__(self, source: Source, job: Job, flat_channels: int | None) -> None:
        self.source, self._job = source, job
        self._table, self._column = source.table, source.column
        self._flat = not self._table.is_nested(self._column)
        self.frames = self._table.rows(self._column) or 0
        if self._flat and flat_channels is None:
            raise InputError(
                f"{source.label}: one value a row, not frames. Name a table of hits or a dataset "
                "of events × channels; to cut this one into frames, give --detector"
            )
        self._axes = self._frame_axes() if self.frames and not self._flat else (flat_channels or 0,)
        self._sample_axis = self._find_sample_axis()
        axes = [size for k, size in enumerate(self._axes) if k != self._sample_axis]
        if len(axes) > 3:
            raise self._not_frames(f"the shape {(self.frames, *self._axes)}")
        self._planes_last = len(axes) == 2 and axes[1] < _FEWEST_CHANNELS <= axes[0]
        planes = 1 if len(axes) == 1 else axes[self._planes_last]
        self.shape = (planes, prod(axes) // planes)
        if self._flat:
            self.frames //= self.shape[1]
        elif self.frames and self.shape[1] < _ZERO_PADDING and not job.options.format:
            raise self._not_frames(
                f"only {self.shape[1]} channels; positions are events × stations × (x, y, z)"
            )
        if prod(self.shape) > MAX_CHANNELS:
            raise InputError(
                f"{source.label}: a frame has {prod(self.shape):,} channels, and the limit is "
                f"{MAX_CHANNELS:,}; the first axis must be the event"
            )

    def _not_frames(self, found: str) -> InputError:
        return InputError(
            f"{self.source.label}: frames are numbers, as events × channels or events × planes "
            f"× channels; found {found}"
        )

    def _frame_axes(self) -> tuple[int, ...]:
        """The shape that most of the first frames have."""
        column = self._table.first_rows(self._column)
        if column is None:
            raise InputError(f"{self.source.label}: truncated or damaged; no frame can be read")
        if is_uneven(column):
            lengths = flat_values(column)[1]
            usual = int(np.sort(lengths[lengths > 0])[np.count_nonzero(lengths) // 2])
            planes = len(column[int(np.argmax(lengths == usual))]) if column.ndim > 2 else 1
            return (planes, usual // planes) if usual % planes == 0 else (usual,)
        if column.dtype.kind not in "iufb" or not column.size:
            raise self._not_frames(f"{column.dtype} of shape {(self.frames, *column.shape[1:])}")
        return tuple(column.shape[1:])

    def _find_sample_axis(self) -> int | None:
        """The axis that `--samples` names, or without which the frame is just the detector."""
        axes, stated, strips = self._axes, self._job.options.samples, self._job.strips
        if stated == 1 or not self.frames:
            return None
        fitting = [k for k, size in enumerate(axes) if size == stated and len(axes) > 1]
        if stated and not fitting:
            raise InputError(
                f"{self.source.label}: --samples is {stated}, but a frame has the shape {axes}, "
                "and the samples need an axis of their own"
            )
        if not stated and len(strips) and len(axes) > 1:
            whole = [strips[0]] if len(strips) == 1 else sorted([len(strips), strips[0]])
            rests = [sorted(axes[:k] + axes[k + 1 :]) for k in range(len(axes))]
            fitting = [k for k, rest in enumerate(rests) if rest == whole and axes[k] > 1]
        if len(fitting) > bool(stated):
            log.info(
                f"{self.source.label}: axis {fitting[-1] + 1}, from 0, is read as time samples"
            )
        return fitting[-1] if fitting else None

    def _beside(self, role: str) -> str | None:
        """The column of that role, if it has one number for each frame."""
        table = self._table
        name = match_roles(table.names, self._job.options.columns).get(role)
        if self._flat or not name or table.is_nested(name) or table.rows(name) != self.frames:
            return None
        values = table.first_rows(name)
        return name if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" else None

    def _event_column(self) -> str | None:
        """The column that numbers the frames: rising all the way, or as a counter does."""
        if not (name := self._beside("event")):
            return None
        steps, stated = None, self._job.options.counter_bits
        for batch in self._table.batches([name], 2**18, Ledger()):
            event = as_whole(batch.columns[name])
            steps = steps or Steps(int(event[0]))
            steps.add(event, 0 * event)
        if not steps:
            return None
        moves = steps.low >= 0 and steps.moves == self.frames - 1
        if moves and (not steps.falls or steps.width(stated)):
            return name
        self._job.ledger.warn(
            f"{self._table.label}: '{name}' does not rise, so frames are counted from 0"
        )
        return None

    def blocks(self) -> Iterator[Block]:
        if not self.frames:
            return
        largest = int(np.clip(_BLOCK_VALUES // prod(self._axes), 128, BLOCK_FRAMES))
        size = ceil(self.frames / ceil(self.frames / largest))  # so that the last is not tiny
        if self._flat:
            yield from self._flat_blocks(size * self.shape[1])
            return
        numbers, times = self._event_column(), self._beside("time")
        names = [self._column, *filter(None, [numbers, times])]
        for batch in self._table.batches(names, size, self._job.ledger):
            raw, whole = self._whole_frames(batch)
            event = as_whole(batch.columns[numbers]) if numbers else batch.position
            time = batch.columns[times].astype(float) if times else np.full(len(event), np.nan)
            if len(raw):
                yield Block(event[whole], time[whole], raw, batch.done)

    def _place(self, frame: int) -> str:
        return f"{self.source.label}, frame {frame}"

    def _whole_frames(self, batch: Batch) -> tuple[Array, Array]:
        ledger, size = self._job.ledger, prod(self._axes)
        values, lengths = flat_values(batch.columns[self._column])
        faults = {
            f"the frame is short of its {size} channels": lengths < size,
            f"the frame has more than {size} channels": lengths > size,
        }
        whole = ledger.reject(faults, lambda k: self._place(batch.position[k]))
        values = values if whole.all() else values[np.repeat(whole, lengths)]
        with np.errstate(over="ignore"):
            raw = values.astype(np.float32).reshape(-1, *self._axes)
        axis = self._sample_axis
        raw = raw[:, None] if axis is None else np.moveaxis(raw, axis + 1, 1)
        raw = raw.swapaxes(2, 3) if self._planes_last else raw
        raw = raw.reshape(*raw.shape[:2], prod(self.shape))
        # Where the readout stopped early, a matrix of fixed width is filled up with 0 or NaN.
        tail, kept = raw[:, -1, -_ZERO_PADDING:], np.flatnonzero(whole)
        padded = np.all((tail == 0) | np.isnan(tail), axis=1)
        if not padded.any() or np.mean(np.abs(tail) > 0) < 0.5:
            return raw, kept
        faults = {"the frame is short: it ends in zeros or NaN": padded}
        good = ledger.reject(faults, lambda k: self._place(batch.position[kept[k]]))
        return raw[good], kept[good]

    def _flat_blocks(self, size: int) -> Iterator[Block]:
        channels, first, rest = self.shape[1], 0, np.empty(0, np.float32)
        for batch in self._table.batches([self._column], size, self._job.ledger):
            values = batch.columns[self._column]
            if not isinstance(values, np.ndarray):
                raise InputError(f"{self.source.label}: holds text, not frames")
            values = np.concatenate([rest, values.astype(np.float32)])
            count = len(values) // channels
            raw, rest = np.split(values, [count * channels])
            if count:
                raw = raw.reshape(count, 1, channels)
                yield Block(first + np.arange(count), np.full(count, np.nan), raw, batch.done)
            first += count
        if len(rest):
            cause = f"the frame is short of its {channels} channels"
            self._job.ledger.skip(cause, 1, self._place(first))
