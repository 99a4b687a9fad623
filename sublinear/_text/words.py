"""Which characters make up words: a table of classes for each version, and the rules for both.

Users store the shingles, so no table and no rule may change. A new rule needs a new version.
"""

import functools
import re
import sys
import unicodedata

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import frozen
from sublinear_kernels.hashing.utf8 import MAX_CLASSES, MAX_STATES, SPACE

from .unicode import code_points_in_use

(
    PUNCTUATION,  # ignored, as SPACE is
    LETTER,
    DIGIT,
    UNSPACED_LETTER,  # a word of its own
    SYMBOL,  # a word of its own
    POINT,  # a symbol within a number, and otherwise ignored
    MARK,  # continues a word, and is otherwise a symbol
    DEPENDENT_MARK,  # continues a word, and is otherwise ignored
    HYPHEN,  # this and the next two are symbols or punctuation, by their neighbours
    EXCLAMATION_MARK,
    APOSTROPHE,
    AFTER_OPERATOR,  # a symbol that shows the last two to be operators
) = range(SPACE + 1, SPACE + 13)

_LETTERS = LETTER, UNSPACED_LETTER
_IN_A_WORD = LETTER, DIGIT, UNSPACED_LETTER, SYMBOL

_JOINERS = [0x200C, 0x200D]  # of zero width; Persian and Indic scripts have them within words
_UNSPACED_SCRIPTS = [
    (0x0E00, 0x109F),  # Thai, Lao, Tibetan, Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x1950, 0x1B7F),  # Tai Le, New Tai Lue, Buginese, Tai Tham, Balinese
    (0x3000, 0x312F),  # Hiragana, Katakana, Bopomofo
    (0x31A0, 0xA4CF),  # Han, Yi
    (0xA980, 0xA9FF),  # Javanese, more of Myanmar
    (0xAA60, 0xAADF),  # more of Myanmar, Tai Viet
    (0xF900, 0xFAFF),  # more of Han
    (0x17000, 0x1B2FF),  # Tangut, Khitan, Nushu, more of the kana
    (0x20000, 0x3FFFF),  # more of Han
]
# Words in Unicode's names for sentence punctuation and quotation marks. Names never change.
_IGNORED_NAME = re.compile(
    r"\b(FULL STOP|COMMA|(SEMI)?COLON|QUESTION|EXCLAMATION|INTERROBANG|ELLIPSIS|EM DASH"
    r"|HORIZONTAL BAR|QUOTATION|APOSTROPHE|CORNER BRACKET|DANDA|TSHEG|SHAD|WORDSPACE|KHAN"
    r"|BARIYOOSAN|SIGN (LITTLE )?SECTION|GERESH|GERSHAYIM|SOF PASUQ)\b"
)
_SPECIAL_CLASSES = {
    HYPHEN: "-",
    POINT: ".,:\N{EM DASH}",
    EXCLAMATION_MARK: "!",
    APOSTROPHE: "'",
    AFTER_OPERATOR: "=(",
}


@functools.cache
def character_classes(version: int, only_ascii: bool) -> NDArray[np.uint8]:
    r"""The class of each code point.

    Letters and digits are what `\w` matches. It does not match combining marks, and so would cut a
    word of Hindi, or of Arabic with vowels, into pieces.
    """
    characters = np.arange(sys.maxunicode + 1, dtype=np.uint32).view("U1")
    characters = characters[:128] if only_ascii else characters
    in_use = code_points_in_use()[: len(characters)]
    categories = np.zeros(len(characters), "U1")
    categories[in_use] = [unicodedata.category(chr(k)) for k in in_use.tolist()]
    is_letter = np.strings.isalnum(characters) | (characters == "_")
    if version == 1:
        classes = np.where(is_letter, LETTER, PUNCTUATION)
        classes[categories == "M"] = DEPENDENT_MARK
        classes[[] if only_ascii else _JOINERS] = DEPENDENT_MARK
        return frozen(classes, np.uint8)

    # A character that this Python does not know is a symbol, as a new emoji will be.
    classes = np.where(is_letter, LETTER, SYMBOL)
    for first, last in _UNSPACED_SCRIPTS:
        classes[first : last + 1][is_letter[first : last + 1]] = UNSPACED_LETTER
    classes[np.strings.isdecimal(characters)] = DIGIT
    classes[categories == "M"] = MARK
    classes[:0x20] = PUNCTUATION  # these and the next are control characters
    classes[0x7F:0xA0] = PUNCTUATION
    classes[np.strings.isspace(characters)] = SPACE
    for k in np.flatnonzero(categories == "P").tolist():
        if _IGNORED_NAME.search(unicodedata.name(chr(k))):
            classes[k] = PUNCTUATION
    for special, members in _SPECIAL_CLASSES.items():
        classes[[k for k in map(ord, members) if k < len(classes)]] = special
    return frozen(classes, np.uint8)


def _class_in_context(previous: int, current: int, following: int) -> int:
    """What a character counts as, which is a class up to `POINT`. So is `previous`."""
    if current in (MARK, DEPENDENT_MARK):
        return SYMBOL if current == MARK and previous not in _IN_A_WORD else previous
    is_symbol = {
        HYPHEN: not (previous in _LETTERS and following in _LETTERS),  # 3-5, but not well-known
        POINT: following == DIGIT and previous not in (*_LETTERS, POINT),  # 3.5, .5 and 3:5
        EXCLAMATION_MARK: previous == DIGIT or following == AFTER_OPERATOR,  # 5! and !=
        APOSTROPHE: previous == LETTER and following == AFTER_OPERATOR,  # f'(x) and y'=
        AFTER_OPERATOR: True,
    }
    if is_symbol.get(current):
        return SYMBOL
    return current if current <= POINT else PUNCTUATION


@functools.cache
def transitions() -> NDArray[np.uint64]:
    """The automaton of `list_words`. Its state is the class that a character has counted as."""
    table = np.zeros((MAX_CLASSES, MAX_CLASSES, MAX_STATES), np.uint8)
    for current, following, previous in np.ndindex(table.shape):
        state = _class_in_context(previous, current, following)
        joins = (MARK, DEPENDENT_MARK, *((LETTER, DIGIT) if previous in (LETTER, DIGIT) else ()))
        continues = previous in _IN_A_WORD and current in joins
        n_edges = 0 if continues else (previous in _IN_A_WORD) + (state in _IN_A_WORD)
        table[current, following, previous] = n_edges << 6 | 8 * state
    return frozen(table.ravel().view("<u8"))
