"""Which texts count as equal, and which code points make up words."""

import functools
import re
import sys
import unicodedata

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import frozen
from sublinear_kernels.hashing.shingles import END_OF_TEXT, LETTER, MARK, PADDING, SEPARATOR

_JOINERS = [0x200C, 0x200D]  # of zero width; Persian and Indic scripts have them within words
# Folding turns the Greek iota subscript into a letter, so accents must first be put before it.
_IOTA_SUBSCRIPT = re.compile("[\u0345\u1f80-\u1ffc]")
# The letters of Thai, Lao, Tibetan, Myanmar, Khmer, Japanese and Chinese.
_UNSPACED_RUN = re.compile(
    "[\u0e00-\u0eff\u0f40-\u0fbc\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uff66-\uff9f]+"
)


def unspaced_fraction(texts: list[str]) -> float:
    """The fraction of the texts that are mostly long runs of a script without spaces."""

    def is_unspaced(text: str) -> bool:
        runs = _UNSPACED_RUN.findall(text)
        n_letters = sum(map(len, runs))
        return 2 * n_letters > len(text) and n_letters >= 4 * len(runs)

    return sum(is_unspaced(text) for text in texts if not text.isascii()) / max(len(texts), 1)


def as_utf8(texts: list[str], lowercase: bool) -> bytearray:
    """The normalised texts as the kernel reads them. It folds the case of ASCII texts itself."""
    # Joining strings of one byte a character is faster than encoding each.
    is_ascii = str.isascii
    parts = [text if is_ascii(text) else _normalised(text, lowercase) for text in texts]
    return bytearray(chr(END_OF_TEXT).join([*parts, "\0" * PADDING]), "latin-1")


def _normalised(text: str, lowercase: bool) -> str:
    """The text in NFC, after canonical case folding if asked, with a character for each byte."""
    if lowercase:
        text = unicodedata.normalize("NFD", text) if _IOTA_SUBSCRIPT.search(text) else text
        text = text.casefold()
    return unicodedata.normalize("NFC", text).encode(errors="surrogatepass").decode("latin-1")


@functools.cache
def word_classes(only_ascii: bool) -> NDArray[np.uint8]:
    r"""The class of each code point.

    Letters are what `\w` matches. It does not match combining marks, and so would cut a word of
    Hindi, or of Arabic with vowels, into pieces.
    """
    characters = np.arange(128 if only_ascii else sys.maxunicode + 1, dtype=np.uint32).view("U1")
    classes = np.where(np.strings.isalnum(characters), LETTER, SEPARATOR).astype(np.uint8)
    classes[ord("_")] = LETTER
    if not only_ascii:
        # Marks are in the first two planes, but for the variation selectors.
        candidates = [*range(0x20000), *range(0xE0100, 0xE01F0)]
        classes[[k for k in candidates if unicodedata.category(chr(k))[0] == "M"]] = MARK
        classes[_JOINERS] = MARK
    return frozen(classes)
