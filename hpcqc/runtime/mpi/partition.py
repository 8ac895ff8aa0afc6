"""Dividing a range of work into equal parts. It needs no MPI, so the kernels may import it."""


def part(count: int, index: int, parts: int) -> slice:
    """Return part `index` of range(count) cut into `parts`. The first parts are longer by one, if any are."""
    length, remainder = divmod(count, parts)
    start = index * length + min(index, remainder)
    if index < remainder:
        length += 1
    return slice(start, start + length)
