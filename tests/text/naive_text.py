"""Both versions of the shingles in plain Python, one character at a time."""

import re
import unicodedata

import numpy as np

from sublinear._text import unicode
from sublinear._text.unicode import normalised


def fold(numbers):
    state = 0x243F6A8885A308D3
    for number in numbers:
        state ^= number
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        state ^= state >> 31
    return state


def is_mark(character):
    return unicodedata.category(character)[0] == "M"


def words_of_version_1(text):
    found = [""]
    for character in text:
        only_continues = is_mark(character) or character in "\u200c\u200d"
        if found[-1] if only_continues else re.match(r"\w", character):
            found[-1] += character
        else:
            found.append("")
    return [word for word in found if word]


def kind_of(character):
    """It takes the scripts without spaces, and the sentence punctuation, from the table."""
    listed = unicode.character_classes(2, False)[ord(character)]
    if character.isdecimal():
        return "digit"
    if re.match(r"\w", character):
        return "unspaced" if listed == unicode.UNSPACED_LETTER else "letter"
    if character.isspace() or listed == unicode.PUNCTUATION:
        return "ignored"
    return "point" if character in ".,:—" else "symbol"


def words_of_version_2(text):
    found = []
    before = "ignored"
    for character, after in zip(text, text[1:] + " ", strict=False):
        kind = kind_of(character)
        after_letter = before in ("letter", "unspaced")
        if is_mark(character) and before not in ("ignored", "point"):
            found[-1] += character
            continue
        if character == "-" and after_letter and kind_of(after) in ("letter", "unspaced"):
            kind = "ignored"
        if character == "!" and before != "digit" and after not in "=(":
            kind = "ignored"
        if character == "'" and not (before == "letter" and after in "=("):
            kind = "ignored"
        if kind == "point" and after.isdecimal() and not after_letter and before != "point":
            kind = "symbol"
        if {before, kind} <= {"letter", "digit"}:
            found[-1] += character
        elif kind not in ("ignored", "point"):
            found.append(character)
        before = kind
    return found


def shingles(text, size=3, unit="word", lowercase=True, version=2):
    if version == 1:
        text = unicodedata.normalize("NFD", text)
        text = unicodedata.normalize("NFC", text.casefold() if lowercase else text)
    else:
        text = " ".join(normalised(text, version, lowercase).split())
    units = list(map(ord, text))
    if unit == "word":
        found = words_of_version_1(text) if version == 1 else words_of_version_2(text)
        if version > 1 and not found:
            return [fold(units) >> 1]
        units = [
            fold(int.from_bytes(word[k : k + 8], "little") for k in range(0, len(word), 8))
            for word in (word.encode(errors="surrogatepass") for word in found)
        ]
    starts = range(max(len(units) - size + 1, 1)) if units or version > 1 else []
    return sorted({fold(units[start : start + size]) >> 1 for start in starts})


def rows_of(sets):
    return [row.tolist() for row in np.split(sets.indices, sets.indptr[1:])[:-1]]
