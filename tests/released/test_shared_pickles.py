"""Pickles with shared tables keep opening, and name only public classes."""

import io

import numpy as np
import pytest
from scipy.special import logsumexp

import pgmpy_fcover as fc
from tests.released.record import FOLDER
from tests.released.record_shared import SCALES, TABLE
from tests.released.test_new_pickles import PublicUnpickler


def test_format_3_opens():
    model, *objects = PublicUnpickler(io.BytesIO((FOLDER / "shared.pickle").read_bytes())).load()
    first, second = SCALES[:, None, None] * TABLE + [[0.0], [0.25]]
    np.testing.assert_equal(model.groups[0][1], SCALES[:, None, None] * TABLE)
    for infer in (*objects, fc.ConditionalCoveringInference(model)):
        assert infer.log_partition_upper_bound() == pytest.approx(logsumexp(first[:, :, None] + second.T))
        assert infer.__getstate__()["format"] >= 3


def test_a_model_without_shared_tables_keeps_format_2(inference):
    assert inference(fc.spin_glass(2, as_arrays=True)).__getstate__()["format"] == 2
