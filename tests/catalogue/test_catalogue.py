"""Each formulation at one order. `make catalogue` tries the other orders too.

DOLFINx takes minutes to compile all the forms, so its errors are on record.
After a formulation is added or changed, `make catalogue ARGS="NAME --record"` renews them.
"""

import pytest
from support import import_dolfinx, needs_mumps

from catalogue import FORMULATIONS
from catalogue.harness import CELLS, REFERENCE, measure, recorded_errors
from vem_petsc import FormError

pytestmark = needs_mumps


@pytest.mark.parallel
@pytest.mark.parametrize("cells", CELLS)
@pytest.mark.parametrize("name", FORMULATIONS)
def test_a_formulation_reaches_its_order_or_is_refused(name, cells):
    formulation = FORMULATIONS[name]
    if cells in formulation.refused:
        with pytest.raises(FormError):
            measure(formulation, formulation.tested, cells)
        return
    reference = recorded_errors()[name]
    result = measure(formulation, formulation.tested, cells)
    faults = {quantity: result[quantity].faults(reference[quantity]) for quantity in result}
    assert not any(faults.values()), faults


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["wentzell", "maxwell_with_nitsche"])
def test_the_record_holds_the_errors_of_dolfinx(name):
    import_dolfinx()
    formulation = FORMULATIONS[name]
    result = measure(formulation, formulation.tested, REFERENCE)
    errors = {quantity: result[quantity].errors[-1] for quantity in result}
    assert errors == pytest.approx(recorded_errors()[name], rel=0.01)
