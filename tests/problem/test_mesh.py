import numpy as np
import pytest

from odeml.problem.mesh import radau


@pytest.mark.parametrize("n_stages", [2, 3, 4, 5])
def test_radau_points_are_real_and_integrate_to_their_full_order(n_stages):
    scheme = radau(n_stages)
    assert scheme.nodes.dtype == scheme.slopes.dtype == float
    powers = np.arange(2 * n_stages - 1)
    assert scheme.quadrature @ scheme.nodes[1:, None] ** powers == pytest.approx(1 / (powers + 1), rel=1e-12)
