"""The keys that say how a sensor's signals become a position. `calibrate` writes them."""

from typing import Annotated, Literal

from pydantic import Field

from .algorithms import EtaTable, LikelihoodAlgorithm, PositionAlgorithm
from .robust import ErrorTable
from .section import Section

Form = Literal["signals", "positions", "mixtures"]  # of hits


class LeastSquares(Section):
    """`[sensor.NAME.least_squares]`: what the simple estimators need. Lengths are in pitches."""

    form: Form = "signals"  # of the hits that it was measured on
    eta: EtaTable
    resolution: dict[str, Annotated[float, Field(gt=0)]]  # RMS error of each algorithm
    robust: dict[str, ErrorTable] = Field(default_factory=dict)  # by algorithm


class Defaults(Section):
    """`[defaults]`: the algorithm that each bare estimator takes."""

    ls: PositionAlgorithm | None = None
    robust: Literal[PositionAlgorithm, "best"] | None = None  # without it, that of `ls`
    wls: PositionAlgorithm | None = None
    ml: LikelihoodAlgorithm | None = None
    mean: LikelihoodAlgorithm | None = None
