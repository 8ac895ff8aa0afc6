"""The exit codes."""

import enum


class Exit(enum.IntEnum):
    DONE = 0
    FAULT = 1
    BAD_INPUT = 2
    MISSED = 3
    STOPPED = 75
