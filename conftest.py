"""Gives the examples in docstrings the NumPy that they take for granted."""

from typing import Any

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _numpy_in_examples(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace["np"] = np
