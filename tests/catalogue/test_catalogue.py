"""Each formulation at one order, on polygons. `make catalogue` tries all orders and all cells.

DOLFINx takes minutes to compile all the forms, so its errors are stored in dolfinx_errors.json.
After a formulation is added or changed, `make catalogue ARGS="NAME --record"` renews them.
"""

import pytest
from support import import_dolfinx, needs_mumps
from ufl import cos, div, exp, grad, sin

from catalogue import FORMULATIONS
from catalogue.fields import curl, scalar_field, tangent_vector
from catalogue.harness import (
    CHART,
    REFERENCE,
    SIZES,
    expected_refusal,
    measure,
    recorded_errors,
    unit_square,
)
from vem_petsc import FormError

# Some formulations have no streamline term on purpose.
pytestmark = [needs_mumps, pytest.mark.filterwarnings("ignore:the cell Péclet number")]

ON_OTHER_CELLS = [
    ("wentzell", CHART),
    ("upwind_hcurl_advection", CHART),
    ("hodge_laplacian_in_hdiv", CHART),
    ("free_plate", "squares"),
    ("taylor_hood", "squares"),
    ("primal_mixed_poisson", "triangles"),
    ("grad_div_with_lagrange_vectors", "triangles"),
]

# These three formulations cover terms on interior edges, a multiplier, and a refusal.
ON_SEVERAL_RANKS = {"upwind_hcurl_advection", "magnetostatics", "primal_mixed_poisson"}


def on_voronoi_cells(name):
    marks = [pytest.mark.parallel] if name in ON_SEVERAL_RANKS else []
    return pytest.param(name, "voronoi", marks=marks)


@pytest.mark.parametrize(("name", "cells"), [*map(on_voronoi_cells, FORMULATIONS), *ON_OTHER_CELLS])
def test_a_formulation_reaches_its_order_or_is_refused(name, cells):
    formulation = FORMULATIONS[name]
    message = expected_refusal(formulation, formulation.tested, cells)
    if message:
        with pytest.raises(FormError) as refusal:
            measure(formulation, formulation.tested, cells)
        assert message in str(refusal.value)
        return

    reference = recorded_errors()[name]
    result = measure(formulation, formulation.tested, cells)
    faults = {quantity: result[quantity].faults(reference[quantity]) for quantity in result}
    assert not any(faults.values()), faults


@pytest.mark.parametrize("cells", ["voronoi", CHART])
def test_the_derivatives_in_the_loads_agree_with_closed_forms(cells):
    """A wrong metric would otherwise enter a load as it does the matrix, and pass unseen."""
    square = unit_square(cells, SIZES[0])
    x = square.x
    phase = 3 * x[0] + 2 * x[1] + 0.4
    growth = exp(x[0] - 1.5 * x[1])
    by_x = 3 * cos(phase) + growth
    by_y = 2 * cos(phase) - 1.5 * growth
    laplacian = -13 * sin(phase) + 3.25 * growth

    u = scalar_field(x)
    differences = [
        grad(u) - tangent_vector(x, by_x, by_y),
        curl(u) - tangent_vector(x, by_y, -by_x),
        curl(curl(u)) + laplacian,
        div(grad(u)) - laplacian,
        div(grad(div(grad(u)))) - (13**2 * sin(phase) + 3.25**2 * growth),
    ]
    assert max(square.norm(difference, degree=4) for difference in differences) < 1e-10


def test_the_record_holds_the_errors_of_dolfinx():
    import_dolfinx()
    formulation = FORMULATIONS["wentzell"]
    result = measure(formulation, formulation.tested, REFERENCE)
    errors = {quantity: result[quantity].errors[-1] for quantity in result}
    assert errors == pytest.approx(recorded_errors()["wentzell"], rel=0.01)
