"""The non-centred target's products with a factor of a relationship matrix, against the matrix itself."""

import numpy as np
import pandas as pd
import pytest
from support.oracles import random_pedigree

from pyglmm.model.build import build_model
from pyglmm.sampling.targets.factor_products import FactorProduct, correlating_calls, find_factor


@pytest.mark.parametrize("unknown", [0.0, 0.4])
def test_a_pedigree_factor_times_its_transpose_is_the_relationship_matrix(unknown, rng):
    pedigree, expected = random_pedigree(rng, 30, unknown=unknown)
    data = pd.DataFrame({"y": rng.normal(size=30), "animal": pedigree["id"]})
    model = build_model("y ~ 1", data, pedigree=pedigree, random="animal")
    source, out = np.full((2, 30, 30), np.nan)
    product = FactorProduct(source=source, out=out, by_source=source, by_out=np.eye(30))
    forward, transposed = correlating_calls(product, find_factor(model.random_components[0], 0))
    transposed()
    forward()
    order = pd.Index(pedigree["id"]).get_indexer(model.random[0].levels)
    np.testing.assert_allclose(out, expected[np.ix_(order, order)], atol=1e-12)
