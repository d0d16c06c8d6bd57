import numpy as np
import pytest

from odeml.problem.mesh import Mesh, radau


@pytest.mark.parametrize("n_stages", [2, 3, 4, 5])
def test_radau_points_are_real_and_integrate_to_their_full_order(n_stages):
    scheme = radau(n_stages)
    assert scheme.nodes.dtype == scheme.slopes.dtype == float
    powers = np.arange(2 * n_stages - 1)
    assert scheme.quadrature @ scheme.nodes[1:, None] ** powers == pytest.approx(1 / (powers + 1), rel=1e-12)


@pytest.mark.parametrize("n_stages", [2, 3, 5])
def test_a_polynomial_of_the_meshs_degree_is_interpolated_exactly(n_stages):
    mesh = Mesh(np.array([0.0, 0.3, 1.0, 2.0]), n_stages)
    times = np.linspace(0, 2, 21)
    found = mesh.interpolate((mesh.points[:, None] - 0.7) ** n_stages, times)
    assert found[:, 0] == pytest.approx((times - 0.7) ** n_stages, abs=1e-12)
