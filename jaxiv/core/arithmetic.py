"""Whole-number arithmetic."""


def ceil_div(a: int, b: int) -> int:
    """a / b, rounded up."""
    return (a + b - 1) // b


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal groups of at most `most` that cover `total`."""
    return ceil_div(total, ceil_div(total, most))
