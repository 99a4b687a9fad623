"""Which texts have the same shingles, and which must not."""

import sys
import unicodedata

import naive_text
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from naive_text import rows_of

import sublinear as sl
from sublinear._text import unicode

TRICKY = "aB1 _-.,!'=(+\n\0é\u0301\u0316ßΣᾼ語กิ😀\u200d\xad²½…\uff21\u1100\u1161가🏴\U000e0067\ud800"
ANY_TEXT = st.text(st.sampled_from(TRICKY) | st.characters(), max_size=40)
CHARACTERS = list(map(chr, range(sys.maxunicode + 1)))


def are_equal(*texts, **options):
    first, *others = rows_of(sl.shingles(texts, **options))
    return all(other == first for other in others)


@pytest.mark.parametrize("version", [1, 2])
@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(ANY_TEXT), st.integers(1, 6), st.sampled_from(["word", "char"]), st.booleans())
def test_any_text_gives_the_naive_shingles(version, texts, size, unit, lowercase):
    options = {"size": size, "unit": unit, "lowercase": lowercase, "version": version}
    expected = [naive_text.shingles(text, **options) for text in texts]
    assert rows_of(sl.shingles(texts, **options)) == expected


@pytest.mark.parametrize("version", [1, 2])
def test_ascii_gives_the_naive_shingles(version):
    rng = np.random.default_rng(0)
    alphabets = [CHARACTERS[:128], list("a1 -.!'=(+")] * 300
    texts = ["".join(rng.choice(alphabet, rng.integers(30))) for alphabet in alphabets]
    expected = [naive_text.shingles(text, version=version) for text in texts]
    assert rows_of(sl.shingles(texts, version=version)) == expected


@pytest.mark.parametrize("lowercase", [True, False])
@pytest.mark.parametrize("version", [1, 2])
def test_the_table_of_replacements_gives_the_normal_form(version, lowercase):
    """Each character follows a digit, and whatever its first part could be composed with."""
    known = [c for c in CHARACTERS if unicodedata.category(c) not in ("Cn", "Co")]
    decomposed = (unicodedata.normalize("NFD", c) for c in known)
    before = {parts[-1]: parts[:-1] for parts in decomposed if len(parts) > 1}
    texts = [f"1{c}{before.get(unicodedata.normalize('NFKD', c)[0], 'é')}{c}" for c in known]
    texts += [f"ᾳ{c}" for c in known]
    utf8, _ = unicode.as_utf8(texts, version, lowercase)
    parts = (utf8.lower() if lowercase else utf8).split(b"\xff")
    found = [part.decode(errors="surrogatepass") for part in parts[: len(texts)]]
    assert found == [unicode.normalised(text, version, lowercase) for text in texts]


def test_python_normalises_only_texts_that_the_table_cannot(monkeypatch):
    texts = ["你好，世界……ＯＫ！", "Ёж №\xa05 — «да»", "Stra\xadße ﬁ", "cafe\u0301"]  # noqa: RUF001
    expected = rows_of(sl.shingles(texts))
    seen = []

    def normalised(text, *options, original=unicode.normalised):
        seen.append(text)
        return original(text, *options)

    monkeypatch.setattr(unicode, "normalised", normalised)
    assert rows_of(sl.shingles(texts)) == expected
    assert seen == texts[-1:]


@pytest.mark.parametrize(
    "texts",
    [
        ["12 + 4", "12 - 4", "12 * 4", "12 / 4", "12 × 4", "12 ÷ 4", "12 4", "124"],
        ["3.5", "3,5", "3:5", "3-5", "3 5", "35", ".35", "-35", "35%", "$35", "€35", "35!", "35°"],
        ["a = b", "a != b", "a == b", "a <= b", "a ≠ b", "a ≤ b", "a b", "a_b", "a/b", "a\\b"],
        ["(a + b) * c", "a + (b * c)", "a + b * c", "[a + b] * c"],
        ["2³", "23", "2₃", "2⁻³", "1½", "11/2", "f(x)", "f'(x)", "f\u2032(x)"],
        ["C", "C++", "C#", "F#", "@c", "#c", "c&", "§ c", "c™"],
        ["ok 👍", "ok 👎", "ok 👍🏽", "ok", "ok ✓", "ok 🇫🇷", "ok 🇮🇹", "ok \U0001faff", "ok \ue000"],
        ["🏴", *("🏴" + "".join(chr(0xE0000 + ord(c)) for c in s) for s in ("gbeng", "gbsct"))],
        ["", "...", "?", "!", "?!", "\0", '""'],
        ["café", "cafe", "कल", "कील", "ि", "ा", "มา", "ม้า", "は", "ば"],
    ],
)
def test_different_texts_stay(texts):
    sets = sl.shingles(texts * 2)
    assert sl.deduplicate(sets, 0).representative.tolist() == [*range(len(texts))] * 2


@pytest.mark.parametrize(
    "texts",
    [
        [
            "yes no well known",
            "Yes, “no”: well-known!",
            "¿yes? «no»… well\u2011known; ",
            "'yes'—no well known",
        ],
        ["你好世界", "你好，世界。", "「你好」、世界！", "你 好 世 界"],  # noqa: RUF001
        ["هل نعم لا", "هل؟ نعم، لا؛", "\u200fهل نعم لا\u06d4"],  # noqa: RUF001
        ["यह घर है", "यह घर है।"],
        ["it's 5", "it\u2019s 5.", "it\xb4s 5"],
        ["3x+5=20", "3x + 5 = 20"],
        ["1990-1995 -4", "1990\u20131995 \u22124"],
        ["1 1/2 2^3 x2", "1½ 2³ x²"],
        ["?!", " ?!\r\n", "\uff1f\uff01"],
    ],
)
def test_punctuation_and_spacing_are_ignored(texts):
    assert are_equal(*texts)


@pytest.mark.parametrize("unit", ["word", "char"])
@pytest.mark.parametrize(
    "texts",
    [
        [
            "office x2",
            "oﬃce \uff58\uff12",
            "\U0001d428ffice\u3000x2",
            "\ufeffof\xadfice\t\r\n x\u200b2\n",
        ],
        ["ガス ❤ 👩💻", "ｶﾞｽ ❤\ufe0f 👩\u200d💻"],
        ["café", "cafe\u200d\u0301", "caf\U000e0041\U000e0042é"],
        ["میخواهم", "می\u200cخواهم"],  # noqa: RUF001
    ],
)
def test_other_forms_of_the_same_characters(texts, unit):
    assert are_equal(*texts, unit=unit)
    assert not are_equal(*texts, unit=unit, version=1)


def test_every_invisible_format_character_is_dropped():
    """The others are signs that are printed above or around a number."""
    formats = [c for c in CHARACTERS if unicodedata.category(c) == "Cf"]
    signs = [
        c for c in formats if any(s in unicodedata.name(c) for s in ("ARABIC", "SYRIAC", "KAITHI"))
    ]
    assert are_equal("ab", *(f"a{c}b" for c in formats if c not in signs), unit="char")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("unit", ["word", "char"])
@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("STRASSE", "straße"),
        ("ΟΔΟΣ ΟΔΟΣ", "οδος οδοσ"),
        ("ПРИВЕТ Мир", "привет мир"),
        ("ᾼ\u0342", "ᾷ"),
        ("CAFE\u0301", "café"),
        ("𐐀𐐁", "𐐨𐐩"),
    ],
)
def test_letter_case_folds_in_every_script(a, b, unit, version):
    assert are_equal(a, b, unit=unit, version=version)
    assert not are_equal(a, b, unit=unit, lowercase=False, version=version)


@pytest.mark.parametrize("lowercase", [True, False])
@pytest.mark.parametrize(("version", "form"), [(1, "NFD"), (2, "NFKD")])
def test_every_character_equals_its_decomposition(version, form, lowercase):
    """The acute accent is the exception, since people type it for an apostrophe."""
    changing = [c for c in CHARACTERS if unicodedata.normalize(form, c) != c]
    changing = [c for c in changing if version == 1 or c != "\N{ACUTE ACCENT}"]
    composed = [f"a{c}{mark}b" for c in changing for mark in ("", "\u0323")]
    decomposed = [unicodedata.normalize(form, text) for text in composed]
    options = {"lowercase": lowercase, "version": version}
    assert rows_of(sl.shingles(composed, **options)) == rows_of(sl.shingles(decomposed, **options))


@pytest.mark.parametrize(
    ("text", "n_words"),
    [
        ("हिन्दी भाषा", 2),
        ("مُحَمَّد رَسُول", 2),
        ("한국어는 띄어쓰기를 합니다", 3),
        ("北京2024年ok𠀀𠀁", 7),
        ("これはカメラ", 6),
        ("ไม่มีช่อง", 6),
        ("ខ្មែរ", 3),
        ("မြန်မာ", 3),
        ("བོད་ཡིག།", 4),
    ],
)
def test_words_in_other_scripts(text, n_words):
    assert sl.shingles([text], 1).nnz == len(set(naive_text.words_of_version_2(text)))
    assert len(naive_text.words_of_version_2(text)) == n_words
