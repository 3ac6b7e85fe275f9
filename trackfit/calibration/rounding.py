"""Numbers for a detector file, which people read, and so keeps only the figures that matter."""

from collections.abc import Iterable


def rounded(value: float, figures: int = 4) -> float:
    """The value, to so many significant figures.

    Examples:
        >>> rounded(0.0123456)
        0.01235
    """
    return float(f"{value:.{figures}g}")


def rounded_all(values: Iterable[float], figures: int = 4) -> list[float]:
    return [rounded(value, figures) for value in values]
