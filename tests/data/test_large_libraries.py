"""Input from PyTorch and Hugging Face."""

import datasets
import numpy as np
import pytest
import torch

import sublinear as sl
from samples import members
from sublinear._data.items.source import as_source

X = np.array([[4, 0], [4, 0.25], [0, 4]], np.float32)


def test_torch_tensors():
    tensor = torch.tensor(X)
    assert np.shares_memory(as_source(tensor, "cosine").space.query_rows, tensor.numpy())
    parameter = torch.nn.Parameter(tensor.bfloat16())
    for form in (tensor, tensor.T.contiguous().T, parameter, list(parameter)):
        assert members(form, 0.1, "cosine") == [0, 2]
    assert members([row[None] for row in tensor], torch.tensor(0.1), "cosine") == [0, 2]
    negated = torch.complex(tensor, tensor).conj().imag  # a view with a lazy negation
    assert np.array_equal(as_source(negated, "cosine").space.query_rows, -X)
    with pytest.raises(TypeError, match=r"scipy\.sparse"):
        sl.radius_graph(tensor.to_sparse(), 0.1)


def test_hugging_face_datasets():
    data = datasets.Dataset.from_dict({"id": [0, 1, 2], "v": X, "text": ["a", "a", "b"]})
    vectors = data.select_columns("v")
    for form in (data["v"], data.with_format("numpy")["v"], vectors, vectors.data):
        assert members(form, 0.1, "cosine") == [0, 2]
    assert members(data.select([2, 0, 1])["v"], 0.1, "cosine") == [0, 1]
    nested = datasets.Dataset.from_dict({"a": [{"b": {"v": row}, "c": 1} for row in X]})
    assert members(nested.select([2, 0, 1])["a"]["b"]["v"], 0.1, "cosine") == [0, 1]
    transformed = data.with_transform(lambda batch: {"v": np.ones_like(batch["v"])})
    assert members(transformed["v"], 0.1, "cosine") == [0]
    assert members(data["text"], 0, lambda a, b: a != b) == [0, 2]
    with pytest.raises(ValueError, match=r"\['id'\] beside"):
        sl.radius_graph(data.select_columns(["id", "v"]), 0.1, "cosine")
