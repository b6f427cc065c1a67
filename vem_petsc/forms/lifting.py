"""Find the mesh on which a form is assembled, and lift the form's functions onto that mesh.

A form on a single mesh of polygons is assembled there. Any other form is assembled on the root of
its submeshes. Each of its spaces and functions is then replaced by its *lifted* twin, which lives
on the root, has the same dofs, and has the submesh as the support of its fields.
"""

from collections.abc import Iterable

import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.forms.derivatives.gateaux import replace
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.mesh.mesh import Mesh


def meshes_of(form: ufl.Form | ufl.ZeroBaseForm) -> set[Mesh]:
    """The meshes of a form's measures and arguments, and those of its functions on submeshes."""
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    domains = {item.ufl_domain() for item in (*integrals, *spaces)}
    if not domains:
        raise FormError("the form is empty; for a zero, use fem.Constant(msh, 0.0).")
    if any(getattr(domain, "mesh", None) is None for domain in domains):
        raise FormError("the form's functions and measures must belong to one vem_petsc mesh.")

    # The translation refuses a function of an unrelated mesh.
    of_functions = [function.ufl_function_space().mesh for function in _functions_in(form)]
    related = {msh for msh in of_functions if msh.root.ufl_domain().has_submeshes}
    return {domain.mesh for domain in domains} | related


def host_of(meshes: Iterable[Mesh]) -> Mesh:
    """The mesh on which something that involves some meshes is computed."""
    first, *others = distinct = set(meshes)
    if any(msh.root is not first.root for msh in others):
        if any(msh.support is not None for msh in distinct):
            raise FormError(
                "a submesh belongs to another mesh than the rest; make all the submeshes from one "
                "mesh, and make them again after refining or deforming it."
            )
        raise FormError(
            "the form's functions and measures must belong to one vem_petsc mesh; interpolate a "
            "function of another mesh first."
        )
    return first.root if others or first.topology.dim == 1 else first


def lifted(form: ufl.Form | ufl.ZeroBaseForm) -> ufl.Form | ufl.ZeroBaseForm:
    """A form with the lifted twins of its arguments and functions. Collective."""
    twins = {}
    for argument in form.arguments():
        V = argument.ufl_function_space()
        if isinstance(V, Space) and V.lifted is not V:
            twins[argument] = ufl.Argument(V.lifted, argument.number(), argument.part())
    if isinstance(form, ufl.ZeroBaseForm):
        return ufl.ZeroBaseForm(
            tuple(twins.get(argument, argument) for argument in form.arguments())
        )

    twins |= {f: f.lifted for f in _functions_in(form) if f.lifted is not f}
    for twin in twins.values():
        twin.ufl_function_space().check_supports()
    return replace(form, twins) if twins else form


def lifted_expression(expression: Expr) -> Expr:
    """An expression with the lifted twins of its functions. Collective."""
    functions = [f for f in extract_coefficients(expression) if isinstance(f, DiscreteFunction)]
    twins = {function: function.lifted for function in functions}
    for twin in twins.values():
        twin.space.check_supports()
    return ufl.replace(expression, twins)


def _functions_in(form: ufl.Form | ufl.ZeroBaseForm) -> list[ufl.Coefficient]:
    coefficients = form.coefficients() if isinstance(form, ufl.Form) else ()
    return [f for f in coefficients if isinstance(f, DiscreteFunction)]
