"""Type annotations for kernels. For the reader and for mypy, a vector is one lane's number."""

from typing import Protocol, TypeAlias

Vector: TypeAlias = float
Mask: TypeAlias = int  # true or false in each lane


class Lanes(Protocol):
    """An array of vectors, as `lanes` gives it."""

    def __getitem__(self, index: int | tuple[int, ...], /) -> Vector: ...

    def __setitem__(self, index: int | tuple[int, ...], value: Vector, /) -> None: ...
