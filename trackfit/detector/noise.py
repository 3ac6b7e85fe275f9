"""The shape of a sensor's noise, where it is not Gaussian."""

from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field, model_validator

from trackfit.common.types import Array

from .section import Section

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_ALIASES = {"gaussian": "norm", "normal": "norm", "student": "t", "student-t": "t"}


class NoiseShape(Section):
    """A `scipy.stats` distribution or a histogram. Each strip's noise sets its RMS."""

    distribution: str | None = None
    parameters: tuple[float, ...] = ()
    edges: tuple[float, ...] = Field(default=(), max_length=100_001)
    counts: tuple[float, ...] = Field(default=(), max_length=100_000)

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"distribution": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _has_a_width(self) -> Self:
        if not 0 < self.frozen().std() < np.inf:
            raise ValueError("with these parameters the noise has no finite RMS")
        return self

    def frozen(self) -> "rv_frozen":
        """The distribution as it is stated. Raises ValueError if the keys describe none."""
        from scipy import stats

        if self.distribution is None:
            edges, counts = np.array(self.edges), np.array(self.counts)
            if len(edges) != len(counts) + 1 or np.any(np.diff(edges) <= 0):
                raise ValueError("give a 'distribution', or 'counts' and one more rising 'edges'")
            if np.any(counts < 0) or counts.sum() <= 0:
                raise ValueError("'counts' must not be negative or all zero")
            return stats.rv_histogram((counts, edges), density=False)()
        if self.edges or self.counts:
            raise ValueError("give a 'distribution' or a histogram, not both")
        name = self.distribution.strip().lower()
        family = getattr(stats, _ALIASES.get(name, name), None)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"'{self.distribution}' is no continuous distribution of scipy.stats")
        if len(self.parameters) != family.numargs:
            raise ValueError(f"'{name}' needs parameters = [{family.shapes or ''}]")
        return family(*self.parameters)

    def scaled(self, rms: Array | float = 1.0) -> "rv_frozen":
        """The distribution, shifted and scaled to mean 0 and this RMS."""
        shape = self.frozen()
        scale = rms / shape.std()
        return shape.dist(*shape.args, loc=-shape.mean() * scale, scale=scale)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Random values with mean 0 and RMS 1."""
        return self.scaled().rvs(size=size, random_state=rng)
