"""How a solve or a fit ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve or a fit. The numbers never change, so they may be stored.

    >>> jaxrsc.solve_linear([0, 0, 1], 1, lambda u: [u(-1, 1), u(1, 1)], n=8, strict=False).status.item()
    2
    >>> jaxrsc.Status(2).name
    'SINGULAR'
    """

    __module__ = "jaxrsc"  # keeps pickles free of private names

    SUCCESS = 0
    NONFINITE = 1
    SINGULAR = 2
    NOT_CONVERGED = 3
    UNRESOLVED = 4
    NO_SOLUTION = 5
    NO_LIMIT = 6
    BAD_DOMAIN = 7
    NOT_REAL = 8
    INHOMOGENEOUS = 9
    STEP_LIMIT = 10
    INTERRUPTED = 11
    NO_OTHER = 12
