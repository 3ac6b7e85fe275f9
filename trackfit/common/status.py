"""What became of a track."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `/fits/METHOD/status`. Only `GOOD` rows hold a result."""

    GOOD = 0
    TOO_FEW_PLANES = 1
    NO_TRACK = 2
    CROWDED = 3
    NOT_CONVERGED = 4
    NOT_A_TRACK = 5
    CURLS_UP = 6
    STOPS = 7
