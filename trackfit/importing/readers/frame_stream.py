"""Reads a column of raw frames, in blocks of whole frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.tables.ledger import Ledger
from trackfit.tables.numbers import as_whole
from trackfit.tables.table import Batch, flat_values, is_uneven

from ..events.counters import Steps
from ..interpretation import DETECTOR
from ..job import Job
from ..layout.frame_axes import FrameAxes, settle_axes
from ..layout.names import match_roles
from ..layout.sources import Source
from ..options import MIN_CHIP
from ..readings import BATCH_ROWS

MAX_CHANNELS = 2**18  # in one frame
# Frames in a block. The pedestals are estimated block by block: more frames fix them better, and
# fewer follow a drift better.
_FEWEST_BLOCK_FRAMES, _MOST_BLOCK_FRAMES = 128, 500
_BLOCK_VALUES = 2**23  # large frames come in smaller blocks, of about so many numbers
_PADDING = 8  # so many zeros or NaN at a frame's end are padding, and no readings


@dataclass(frozen=True)
class Block:
    event: Array
    time: Array  # NaN where the table has none
    raw: Array  # (frames, samples, all channels) float32
    done: float  # the fraction of the source that has been read


class FrameStream:
    """One source of frames.

    Args:
        free_strips: The strips of the detector's planes that no earlier source of the run fills.
        flat_channels: If the column has one number a row, it is cut into frames of this length.
        sources: How many sources of frames the input has.
    """

    def __init__(
        self, source: Source, free_strips: Sequence[int], flat_channels: int, sources: int, job: Job
    ) -> None:
        self.source, self._job = source, job
        self._table, self._column = source.table, source.column
        self._is_flat = not self._table.is_nested(self._column)
        self.frames = self._table.rows(self._column) or 0
        if self._is_flat and not flat_channels:
            raise InputError(
                f"{source.label}: one value a row, not frames. Name a table of hits or a dataset "
                "of events × channels; to cut this one into frames, give --detector"
            )
        if not self.frames:
            self.axes = FrameAxes((flat_channels,), ("channel",))
            return
        shape = (flat_channels,) if self._is_flat else self._frame_shape()
        if self._is_flat:
            self.frames //= flat_channels
        self.axes, ground = settle_axes(source.label, shape, free_strips, sources, job)
        job.interpretation.settle("axes", str(self.axes), ground, "--axes or --samples")
        is_surely_frames = job.options.format or job.options.states_frames or ground == DETECTOR
        if self.axes.channels < MIN_CHIP and not is_surely_frames:
            raise self._not_frames(
                f"only {self.axes.channels} channels; if these are frames, pass --format frames. "
                "Positions are events × stations × (x, y, z)"
            )
        if (channels := self.axes.planes * self.axes.channels) > MAX_CHANNELS:
            raise InputError(
                f"{source.label}: a frame has {channels:,} channels, and the limit is "
                f"{MAX_CHANNELS:,}; the first axis must be the event"
            )

    def _not_frames(self, found: str) -> InputError:
        return InputError(
            f"{self.source.label}: frames are numbers, as events × channels or events × planes "
            f"× channels; found {found}"
        )

    def _frame_shape(self) -> tuple[int, ...]:
        """The shape that most of the first frames have."""
        column = self._table.first_rows(self._column)
        if column is None:
            raise InputError(f"{self.source.label}: truncated or damaged; no frame can be read")
        if is_uneven(column):
            lengths = flat_values(column)[1]
            usual = int(np.sort(lengths[lengths > 0])[np.count_nonzero(lengths) // 2])
            lists = len(column[int(np.argmax(lengths == usual))]) if column.ndim > 2 else 1
            return (lists, usual // lists) if lists > 1 and usual % lists == 0 else (usual,)
        if column.dtype.kind not in "iufb" or not column.size:
            raise self._not_frames(f"{column.dtype} of shape {(self.frames, *column.shape[1:])}")
        if column.ndim > 5 or (
            column.ndim == 5 and not (self._job.detector or self._job.options.states_frames)
        ):
            raise self._not_frames(f"the shape {(self.frames, *column.shape[1:])}")
        return tuple(column.shape[1:])

    def _beside(self, role: str) -> str | None:
        """The column of that role, if it has one number for each frame."""
        table = self._table
        name = match_roles(table.names, self._job.options.columns).get(role)
        if self._is_flat or not name or table.is_nested(name) or table.rows(name) != self.frames:
            return None
        values = table.first_rows(name)
        return name if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" else None

    def _event_column(self) -> str | None:
        """The column that numbers the frames, if it rises throughout or wraps as a counter does."""
        if not (name := self._beside("event")):
            return None
        steps = None
        for batch in self._table.batches([name], BATCH_ROWS, Ledger()):
            event = as_whole(batch.columns[name])
            steps = steps or Steps(int(event[0]))
            steps.add(event, np.zeros_like(event))
        if not steps:
            return None
        moves_each_frame = steps.low >= 0 and steps.moves == self.frames - 1
        if moves_each_frame and (not steps.falls or steps.width(self._job.options.counter_bits)):
            return name
        self._job.ledger.warn(
            f"{self._table.label}: '{name}' does not rise, so frames are counted from 0"
        )
        return None

    def blocks(self) -> Iterator[Block]:
        """The whole frames, in blocks of nearly equal size, so that the last one is not tiny."""
        if not self.frames:
            return
        fitting = _BLOCK_VALUES // prod(self.axes.shape)
        largest = int(np.clip(fitting, _FEWEST_BLOCK_FRAMES, _MOST_BLOCK_FRAMES))
        size = ceil(self.frames / ceil(self.frames / largest))
        if self._is_flat:
            yield from self._flat_blocks(size)
            return
        numbers, times = self._event_column(), self._beside("time")
        names = [self._column, *filter(None, [numbers, times])]
        for batch in self._table.batches(names, size, self._job.ledger):
            raw, kept = self._whole_frames(batch)
            event = as_whole(batch.columns[numbers]) if numbers else batch.position
            time = batch.columns[times].astype(float) if times else np.full(len(event), np.nan)
            if len(raw):
                yield Block(event[kept], time[kept], raw, batch.done)

    def _place(self, frame: int) -> str:
        return f"{self.source.label}, frame {frame}"

    def _whole_frames(self, batch: Batch) -> tuple[Array, Array]:
        """The batch's frames that have all their channels, and the rows that they are in."""
        ledger, size = self._job.ledger, prod(self.axes.shape)
        values, lengths = flat_values(batch.columns[self._column])
        faults = {
            f"the frame is short of its {size} channels": lengths < size,
            f"the frame has more than {size} channels": lengths > size,
        }
        is_whole = ledger.reject(faults, lambda k: self._place(batch.position[k]))
        if not is_whole.all():
            values = values[np.repeat(is_whole, lengths)]
        with np.errstate(over="ignore"):
            raw = self.axes.in_standard_order(
                values.astype(np.float32).reshape(-1, *self.axes.shape)
            )
        # Where the readout stopped early, a matrix of fixed width is filled up with 0 or NaN.
        ending, kept = raw[:, -1, -_PADDING:], np.flatnonzero(is_whole)
        is_padded = np.all((ending == 0) | np.isnan(ending), axis=1)
        if not is_padded.any() or np.mean(np.abs(ending) > 0) < 0.5:  # mostly 0: zero-suppressed
            return raw, kept
        faults = {"the frame is short: it ends in zeros or NaN": is_padded}
        good = ledger.reject(faults, lambda k: self._place(batch.position[kept[k]]))
        return raw[good], kept[good]

    def _flat_blocks(self, size: int) -> Iterator[Block]:
        """Blocks of `size` frames, cut from a column of one number a row."""
        channels, first, rest = self.axes.channels, 0, np.empty(0, np.float32)
        for batch in self._table.batches([self._column], size * channels, self._job.ledger):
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
