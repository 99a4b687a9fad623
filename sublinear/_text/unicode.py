"""The rules of each version of the shingles: which texts are equal, and what makes up a word.

`normalised` defines the normal form, and is slow. Most characters have a normal form that does not
depend on their neighbours, so a kernel replaces those from a table, and leaves only some texts to
Python.

Users store the shingles, so no table and no rule may change. A new rule needs a new version.
"""

import functools
import re
import sys
import unicodedata

import numpy as np
from numpy.typing import NDArray

from sublinear._support.arrays import Indices, frozen
from sublinear_kernels.hashing import utf8 as kernels
from sublinear_kernels.hashing.shingles import PADDING
from sublinear_kernels.hashing.utf8 import BY_CALLER, END_OF_TEXT, SPACE, UNCHANGED

_TAGS = "\U000e0020-\U000e007f"  # invisible, except that they name the region of a flag
_STRAY_TAGS = re.compile(f"[{_TAGS}](?<![\N{WAVING BLACK FLAG}{_TAGS}].)[{_TAGS}]*")
# Unicode's other default ignorable code points, and its other invisible format characters.
_INVISIBLE = re.compile(
    "[\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e\u2060-\u206f"
    "\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufffb\U00013430-\U0001343f\U0001bca0-\U0001bca3"
    "\U0001d173-\U0001d17a\U000e0000-\U000e001f\U000e0080-\U000e0fff]"
)
# NFKC alone would turn 2³ into 23, and 1½ into 11/2.
_EXPONENTS = "\xb2\xb3\xb9\u2070\u2074-\u207b"
_SMALL_NUMBERS = "\xbc-\xbe\u2080-\u2089\u2150-\u215f"  # subscripts and fractions
_AFTER_DIGIT = re.compile(rf"([{_EXPONENTS}])(?<=\d.)|[{_SMALL_NUMBERS}](?<=\d.)")
_DEPENDS_ON_PREVIOUS = re.compile(f"[{_TAGS}{_EXPONENTS}{_SMALL_NUMBERS}]")
_HYPHEN = re.compile("[\u058a\u05be\u2010-\u2013\u2212]")  # with the en dash and the minus sign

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


def normalised(text: str, version: int, lowercase: bool) -> str:
    """The text in NFC for version 1, and for version 2 in NFKC without what is invisible."""
    if version > 1:
        text = _STRAY_TAGS.sub("", _INVISIBLE.sub("", text)).replace("\N{ACUTE ACCENT}", "'")
        text = _AFTER_DIGIT.sub(lambda match: ("^" if match[1] else " ") + match[0], text)
    # Folding turns the Greek iota subscript into a letter, so accents must first be put before it.
    text = unicodedata.normalize("NFKD" if version > 1 else "NFD", text)
    text = unicodedata.normalize("NFC", text.casefold() if lowercase else text)
    return _HYPHEN.sub("-", text).replace("\N{FRACTION SLASH}", "/") if version > 1 else text


def as_utf8(texts: list[str], version: int, lowercase: bool) -> tuple[bytearray, bool]:
    """The normalised texts as the kernels read them, and whether all were ASCII.

    ASCII letters may keep their case, which `hash_shingles` folds.
    """
    # Joining strings of one byte a character is faster than encoding each.
    rows = np.flatnonzero(~np.frombuffer(bytes(map(str.isascii, texts)), bool)).tolist()
    parts = [*texts, "\0" * PADDING]
    if rows:
        replaced = _normal_forms([texts[row] for row in rows], version, lowercase)
        for row, part in zip(rows, replaced, strict=True):
            parts[row] = part
    return bytearray(chr(END_OF_TEXT).join(parts), "latin-1"), not rows


def _normal_forms(texts: list[str], version: int, lowercase: bool) -> list[str]:
    """The normalised texts, with a character for each byte of their UTF-8."""
    utf8 = bytearray([END_OF_TEXT]).join([*map(_encoded, texts), b""])
    by_caller = np.zeros(len(texts), bool)
    tables = _replacements(version, lowercase)
    kernels.replace_characters(np.frombuffer(utf8, np.uint8), *tables, by_caller)
    parts = utf8.decode("latin-1").split(chr(END_OF_TEXT))[: len(texts)]
    for row in np.flatnonzero(by_caller).tolist():
        parts[row] = _encoded(normalised(texts[row], version, lowercase)).decode("latin-1")
    return parts


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def code_points_in_use() -> Indices:
    """All but the unassigned planes, private use there, and the Han characters without variants."""
    return np.r_[:0x20000, 0x2F800:0x2FA20, 0xE0000:0xE1000]


@functools.cache
def _replacements(version: int, lowercase: bool) -> tuple[NDArray[np.uint8], NDArray[np.int8]]:
    """The tables of `replace_characters`.

    It leaves to the caller each character that gets longer, or that may combine with the one before
    it or move before that one. Before any other, a text may be cut and normalised in pieces.
    """
    characters = list(map(chr, code_points_in_use()[128:].tolist()))
    joined = "\0".join(characters)
    combining = {*filter(unicodedata.combining, characters)}
    for parts in unicodedata.normalize("NFD", joined).split("\0"):
        combining.update(parts[1:])
    replacements = np.zeros((sys.maxunicode + 1, 4), np.uint8)
    lengths = np.full(len(replacements), UNCHANGED, np.int8)
    decomposed = unicodedata.normalize("NFKD", joined).split("\0")
    normal_forms = normalised(joined, version, lowercase).split("\0")
    for character, parts, normal in zip(characters, decomposed, normal_forms, strict=True):
        if parts[0] in combining or character in combining:
            lengths[ord(character)] = BY_CALLER
        elif normal != character:
            octets = _encoded(normal)
            fits = len(octets) <= len(_encoded(character))
            lengths[ord(character)] = len(octets) if fits else BY_CALLER
            replacements[ord(character), : len(octets)] = list(octets[:4])
    lengths[list(map(ord, _DEPENDS_ON_PREVIOUS.findall(joined)))] = BY_CALLER
    return frozen(replacements), frozen(lengths)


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
    table = np.zeros((kernels.MAX_CLASSES, kernels.MAX_CLASSES, kernels.MAX_STATES), np.uint8)
    for current, following, previous in np.ndindex(table.shape):
        state = _class_in_context(previous, current, following)
        joins = (MARK, DEPENDENT_MARK, *((LETTER, DIGIT) if previous in (LETTER, DIGIT) else ()))
        continues = previous in _IN_A_WORD and current in joins
        n_edges = 0 if continues else (previous in _IN_A_WORD) + (state in _IN_A_WORD)
        table[current, following, previous] = n_edges << 6 | 8 * state
    return frozen(table.ravel().view("<u8"))
