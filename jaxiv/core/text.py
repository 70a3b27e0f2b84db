"""The encoding that a text file marks, for every reader of text."""

import codecs

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SAMPLE_BYTES = 4096  # in which zero bytes are counted: many lines, and quick to scan


def marked_encoding(head: bytes) -> str | None:
    """The encoding of a file that starts with `head`, or None if those bytes do not say.

    A byte-order mark says it. So do the zero bytes of UTF-16, which fill every other place in Latin text.
    """
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    sample = head[:SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if (
        more > len(sample) / 4 and fewer < more / 10
    ):  # over half the places of one parity, and few of the other
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None
