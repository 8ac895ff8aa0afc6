"""Dividing a range of work into equal parts, which needs no MPI."""


def part(count: int, index: int, parts: int) -> slice:
    """One of so many nearly equal parts of range(count)."""
    each, extra = divmod(count, parts)
    start = index * each + min(index, extra)
    return slice(start, start + each + (index < extra))
