import numpy as np
import pytest
from numpy.testing import assert_allclose
from statstoch.base.products import product_on_one_thread


@pytest.mark.parametrize("shape", [(40,), (0, 40), (163, 40), (1000, 40), (2, 700, 40), (20, 200)])
def test_the_pieces_make_the_whole_product(shape, rng):
    rows, matrix = rng.normal(size=shape), rng.normal(size=(shape[-1], shape[-1] + 1))
    assert_allclose(product_on_one_thread(rows, matrix), np.einsum("...i,ij->...j", rows, matrix), atol=1e-12)
