"""Rows that are strings, bytes, or batches of one row."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from rdkit import Chem, DataStructs
from rdkit.Chem import rdFingerprintGenerator
from scipy import sparse

import naive
import sublinear as sl
from samples import all_distances, members
from sublinear._data.items.source import as_source

OCTETS = np.random.default_rng(0).integers(256, size=(12, 8), dtype=np.uint8)
OCTETS[0, -2:] = 0  # which NumPy's byte strings drop
OCTETS[1, :2] = 0  # which `bin` and `hex` drop
DIGESTS = [row.tobytes() for row in OCTETS]
NUMBERS = [int.from_bytes(digest) for digest in DIGESTS]


@pytest.mark.parametrize(
    "X",
    [
        DIGESTS,
        np.array(DIGESTS, "S8"),
        np.array(DIGESTS, "V8"),
        pd.Series(DIGESTS),
        pl.Series(DIGESTS),
        pa.array(DIGESTS, pa.binary(8)),
        np.array([digest.hex() for digest in DIGESTS], "S20"),
        list(map(bin, NUMBERS)),
        [f"{number:064b}" for number in NUMBERS],
        pa.array(map(Decimal, NUMBERS), pa.decimal128(20)),
    ],
)
def test_hashes_in_every_form(X):
    expected = naive.distances(OCTETS, "bit_hamming")
    assert np.array_equal(all_distances(as_source(X, "bit_hamming")), expected)
    for against in (np.array(NUMBERS, np.uint64), OCTETS, [digest.hex() for digest in DIGESTS]):
        match = sl.deduplicate(X, 0, "bit_hamming", against=against[::-1]).match
        assert match.tolist() == list(range(12))[::-1]


@pytest.mark.parametrize("alphabet", ["ACGT", "aé中😀"])
def test_strings_of_one_length_under_hamming(alphabet):
    codes = OCTETS % 4
    words = ["".join(alphabet[code] for code in row) for row in codes]
    forms = [words, np.array(words), pd.Series(words), pl.DataFrame({"barcode": words})]
    if alphabet.isascii():
        forms.append(np.array(words, "S"))
    for X in forms:
        found = all_distances(as_source(X, "hamming"))
        assert np.array_equal(found, naive.distances(codes, "hamming"))
    against = [words[3][:-1] + "ß"]
    assert sl.deduplicate(words, 1 / 8, "hamming", against=against).match[3] == 0


@pytest.mark.parametrize(
    ("X", "metric", "against", "words"),
    [
        (["ACGT", "ACG"], "hamming", None, "length 3 in row 1"),
        (["", ""], "hamming", None, "above 0"),
        (["ACGT", None], "hamming", None, "None in row 1"),
        (["0101"], "hamming", [[0, 1, 0, 1]], "against must hold them too"),
        ([b"\x00\x01", b"\x01"], "bit_hamming", None, "length 1 in row 1"),
        ([b"\x00\x01", "0001"], "bit_hamming", None, "in row 1"),
        (["-12345", "678"], "bit_hamming", None, "decimal"),
        (["[0.5, 1.0]"], "cosine", None, "json.loads"),
        ([np.ones(2).tobytes()], "cosine", None, "frombuffer"),
        (np.ones((2, 3, 4)), "cosine", None, "concatenate the batches"),
        ([sparse.eye_array(2)] * 2, "cosine", None, "vstack"),
    ],
)
def test_errors_give_the_fix(X, metric, against, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sl.deduplicate(X, 0, metric, against=against)


def test_batches_of_one_row():
    X = np.array([[1.0, 0, 0], [1, 0.01, 0], [0, 0, 1]])
    batches = list(X[:, None])
    for form in (batches, X[:, None], pd.Series(batches), list(map(sparse.csr_matrix, batches))):
        assert members(form, 0.1, "cosine") == [0, 2]


def test_unfolded_fingerprints():
    morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2)
    molecules = map(Chem.MolFromSmiles, ["CCO", "CCCO", "c1ccccc1O", "c1ccccc1N"])
    prints = list(map(morgan.GetSparseFingerprint, molecules))
    expected = [[1 - DataStructs.TanimotoSimilarity(a, b) for b in prints] for a in prints]
    for metric in ("tanimoto", "bit_jaccard"):
        assert np.allclose(all_distances(as_source(prints, metric)), expected)
    assert members(prints + prints, 0, "euclidean") == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="fold them"):
        as_source(prints, "bit_hamming")
