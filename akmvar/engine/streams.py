"""Independent streams of random numbers under one seed."""

from enum import IntEnum, unique


@unique
class Stream(IntEnum):
    """The second word of a seed sequence. Results for a seed depend on these values."""

    LEVERAGES = 1
    FORMS = 2
    SAMPLED_CLUSTERS = 3
    TRACE = 4
    SPECTRUM = 5
    NESTED = 6
    CONTROLS = 7
    PAIRS = 8
    NULL = 9
    BOOTSTRAP = 10
    REMOVAL = 11
    FIRM_MOMENTS = 20
    FIRM_ERRORS = 21
