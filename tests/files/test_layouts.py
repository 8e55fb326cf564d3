import warnings

import numpy as np

import pmsym
from tests.files.layouts import random_file
from tests.files.samples import file


def outcome(seed):
    content, column, values = random_file(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = pmsym.read(file(content), column).to_numpy(float)
        except ValueError:
            return "refused"
    if np.array_equal(found, values, equal_nan=True):
        return "right"
    return "warned" if any("absent" not in str(w.message) for w in caught) else "wrong"


def test_a_series_comes_back_from_any_layout_or_a_message_does():
    outcomes = {seed: outcome(seed) for seed in range(250)}
    assert [seed for seed, found in outcomes.items() if found == "wrong"] == []
    assert list(outcomes.values()).count("right") >= 245
