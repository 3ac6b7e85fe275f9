"""The names of the algorithms that a detector file may choose, and the form of an η correction."""

from typing import Annotated, Literal

from pydantic import Field

_Cog = Literal["cog2", "cog3", "cog4", "cog5", "cog3-right", "cog3-left", "cog4-right", "cog4-left"]
PositionAlgorithm = Literal[_Cog, "eta", "squared", "headtail", "capped", "cluster", "given"]
LikelihoodAlgorithm = Literal[_Cog, "strips", "learnt", "given"]

ETA_KNOTS = 31  # on each side of the strip's centre
# The corrected positions at the knots: from `eta_table` for signals, and else from `place_table`.
EtaTable = Annotated[tuple[float, ...], Field(min_length=2 * ETA_KNOTS, max_length=2 * ETA_KNOTS)]
