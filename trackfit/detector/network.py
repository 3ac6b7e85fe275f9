"""The stored form of a learnt likelihood."""

import base64
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from trackfit.common.types import Array

from .section import Section

COMPONENTS = 5  # Gaussians in every hit likelihood
OUTPUTS = 3 * COMPONENTS + 1  # one spare, as the kernel computes four at a time
_POSITION_INPUTS = 19  # see `likelihood/inputs.py`
LEAST_REACH, MOST_REACH = 2, 15  # strips that a network reads on each side of the seed
_PositionColumn = Literal["error", "size", "charge"]


class Network(Section):
    """`[sensor.NAME.learnt]`: a perceptron from a hit to a mixture of Gaussians."""

    version: Literal[1]  # of the inputs, activation and outputs; a change needs a new one
    form: Literal["signals", "positions"] = "signals"  # of the hits that it reads
    columns: tuple[_PositionColumn, ...] = ()  # those of a position that it reads
    reach: int = Field(default=LEAST_REACH, ge=LEAST_REACH, le=MOST_REACH)
    charge: float = Field(gt=0)  # typical values, which scale the inputs
    noise: float = Field(gt=0)  # for positions, the stated error in pitches
    width: float = Field(gt=0)  # typical error, in pitches, which scales the outputs
    path_range: tuple[float, float]  # the signed paths, in pitches, that it was taught
    log_sigma_range: tuple[float, float]  # of a component's width over `width`
    knows_gaps: bool  # whether it was taught hits with dead or saturated strips, or NaN columns
    hidden: tuple[Annotated[int, Field(ge=4, le=512, multiple_of=4)], ...] = Field(max_length=8)
    weights: str = Field(repr=False)  # base64 of little-endian float32; see `values`

    @model_validator(mode="after")
    def _weights_fit(self) -> Self:
        try:
            values = self.values()
        except ValueError:
            raise ValueError("'weights' is not valid base64") from None
        if len(values) != self.count or not np.isfinite(values).all():
            raise ValueError(f"'weights' must hold {self.count} finite numbers; calibrate again")
        return self

    @property
    def sizes(self) -> tuple[int, ...]:
        """The layers' sizes. Signals give four inputs a strip, then charge, path and mirror."""
        inputs = 4 * (2 * self.reach + 1) + 3 if self.form == "signals" else _POSITION_INPUTS
        return (inputs, *self.hidden, OUTPUTS)

    @property
    def count(self) -> int:
        """The number of weights and biases."""
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.sizes))

    def values(self) -> Array:
        """For each layer, an (inputs + 1, outputs) matrix, whose last row is the bias."""
        return np.frombuffer(base64.b64decode(self.weights), "<f4").astype(np.float32)

    def with_values(self, values: Array) -> Self:
        """The network with these weights, in the order of `values`."""
        return self.replace(weights=_as_base64(values))

    def with_bias(self, bias: tuple[float, ...]) -> Self:
        """One plane's own network: this is added to the first layer's bias."""
        values, (inputs, units) = self.values(), self.sizes[:2]
        values[inputs * units :][:units] += bias
        return self.with_values(values)

    @classmethod
    def blank(cls, **keys: object) -> Self:
        """A network of these keys with weights of 0. It gives one Gaussian of `width`."""
        zeros = np.zeros(cls.model_construct(None, **keys).count)
        return cls.model_validate(keys | {"version": 1, "weights": _as_base64(zeros)})


def _as_base64(values: Array) -> str:
    return base64.encodebytes(values.astype("<f4").tobytes()).decode()
