from importlib.resources import files
from pathlib import Path

import pytensor
import pytest
from hypothesis import settings

import pmsym

# PyTensor would note the stack for every variable that it makes.
pytensor.config.traceback__limit = 0
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

DATA = Path(str(files("pmsym") / "data"))


@pytest.fixture(scope="session")
def paper():
    return pmsym.read_symbols(DATA / "paper_symbols.txt")


@pytest.fixture(scope="session")
def fit(paper):
    return pmsym.estimate(paper, random_seed=1, cores=1)
