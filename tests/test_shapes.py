"""The checks of tests/shapes.py are in force."""

import jaxtyping
import numpy as np
import pytest

from jopinf import kernels


def test_arguments_whose_shapes_contradict_their_annotations_are_caught():
    with pytest.raises(jaxtyping.TypeCheckError, match="sigmas"):
        kernels.select(np.ones(3), np.ones(1))
