"""Dirichlet conditions.

Making one does not communicate, so the ranks may hold different lists of them. The owner of a dof
decides whether it is fixed, and at what value.
"""

import copy
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import FormError
from vem_petsc.fem.bcs.constant_fluxes import check_direction, constant_flux_weights, is_unseen
from vem_petsc.fem.bcs.located_dofs import WRONG_SPACE, on_all_ranks, split_pair, unrolled
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.spaces.space import (
    FunctionSpace,
    same_dofs,
    same_layout,
)
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.utilities.arrays import Array


class DirichletBC:
    """Given values at some dofs. Make one with `dirichletbc`.

    Attributes:
        g: The `Function` or `Constant` that holds the values, which may change later.
        function_space: The space, or the subspace.
    """

    def __init__(self, g: Function | Constant, dofs: Array, V: FunctionSpace) -> None:
        self.g = g
        self.function_space = V
        self._is_reconciled = True
        self._fix(dofs)
        # For each component of the whole space that it fixes, the one of g that it reads.
        is_collapsed = isinstance(g, Function) and g.function_space.has_dofs_of(V)
        self.components = {c: i if is_collapsed else c for i, c in enumerate(V.indices)}

    def _fix(self, dofs: Array) -> None:
        """Take these local dofs, which ascend."""
        value = self.g
        V = self.function_space
        self._dofs = dofs
        self._sources = _sources(value, V)[dofs]
        if (self._sources < 0).any():
            raise FormError(WRONG_SPACE)
        # The dofs of a constant flux are combinations of its entries.
        self._weights = None
        if isinstance(value, Constant) and V.has_tangent_fields:
            self._weights = constant_flux_weights(value, V, dofs)

    def _check_direction(self) -> None:
        if not self._is_reconciled and isinstance(self.g, Constant) and self._weights is not None:
            check_direction(self.g, self.function_space, self._dofs)

    def dof_indices(self) -> tuple[Array, int]:
        """The local dofs, ascending, and how many of them this rank owns."""
        return self._dofs, int(np.searchsorted(self._dofs, self.function_space.layout.size_local))

    def set(self, x: Array, x0: Array | None = None, alpha: float = 1.0) -> None:
        """Set x = alpha (g - x0) at the dofs, as far as the array `x` reaches."""
        is_there = self._dofs < len(x)
        dofs = self._dofs[is_there]
        given = self.g
        values = given.x.array if isinstance(given, Function) else given.value.ravel()
        values = values[self._sources] if self._weights is None else self._weights @ values
        x[dofs] = alpha * (values[is_there] - (0 if x0 is None else x0[dofs]))

    def moved(self, V: FunctionSpace) -> "DirichletBC":
        """The same condition on a subspace that holds the functions of this one's whole space."""
        places = self.function_space.whole.places_in(V)
        moved = copy.copy(self)
        moved.function_space = V
        moved._dofs = places[self._dofs]
        moved._is_reconciled = True  # Its values are no longer those of its `function_space`.
        moved.components = {V.indices[c]: source for c, source in self.components.items()}
        return moved


def dirichletbc(
    value: Function | Constant | npt.ArrayLike, dofs: Any, V: FunctionSpace | None = None
) -> DirichletBC:
    """Fix some dofs. This does not communicate, and a rank that has none of them may leave it out.

    Args:
        value: A `Function` of the space, or of the collapsed subspace; or a `Constant`, a number
            or an array of the space's shape. Of a flux, only the normal component is fixed on an
            edge, and a number is that component, pointing out of the mesh. Of a field in H(curl),
            only the tangential component is fixed, and the only number is 0.
        dofs: What `locate_dofs_topological` or `locate_dofs_geometrical` gives for the space.
        V: The space or the subspace, unless it is that of `value`.
    """
    if V is None:
        if not isinstance(value, Function):
            raise TypeError("a constant boundary value needs its space: dirichletbc(c, dofs, V).")
        V = value.function_space
    if not isinstance(value, Function | Constant):
        if np.asarray(value).dtype == object:
            raise TypeError("interpolate the boundary values into a fem.Function first.")
        value = Constant(V.mesh, value)
    given, partners = split_pair(dofs, V)
    indices = unrolled(given, V, V.block_size if partners is None else 1)
    indices, firsts = np.unique(indices, return_index=True)
    bc = DirichletBC(value, indices.astype(np.int32), V)
    bc._is_reconciled = False
    if partners is not None and isinstance(value, Function):
        G = value.function_space
        if G.whole is G and G.has_dofs_of(V):
            bc._sources = unrolled(partners, G, 1)[firsts]
    if V.mesh.comm.size == 1:
        reconcile(V.mesh, [bc])
    return bc


def bcs_by_block(
    spaces: Sequence[FunctionSpace | None], bcs: Iterable[DirichletBC]
) -> list[list[DirichletBC]]:
    """The conditions on each of some spaces: those that were made on it, or on a part of it."""
    given = list(bcs)
    blocks = [[bc for bc in given if V and bc.function_space.whole is V.whole] for V in spaces]
    unused = [bc for bc in given if not any(bc in block for block in blocks)]
    for V, block in zip(spaces, blocks, strict=True):
        if V and not block and any(fits(bc, V) for bc in unused):
            warn(
                V.mesh.comm,
                "a Dirichlet condition is left out, since it was made on an equal but separate "
                "space. To apply it, make it on the form's own space. If it belongs to another "
                "block, make one of the spaces with V.clone(), which ends this warning.",
            )
    return blocks


def fits(bc: DirichletBC, V: FunctionSpace) -> bool:
    """Whether a condition is on a space, or on one that has the same dofs and is no clone."""
    return same_layout(bc.function_space, V) and bc.function_space.lineage == V.lineage


def constrained(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> Array:
    """Whether one of a space's conditions fixes each local dof. Collective."""
    is_listed = np.zeros(len(V.layout), bool)
    for bc in bcs:
        is_listed[bc.dof_indices()[0]] = True
    if V.mesh.comm.size == 1:
        return is_listed
    is_fixed = with_ghosts(V.layout, is_listed)
    with collective(V.mesh.comm):
        if (is_listed & ~is_fixed).any():
            raise FormError(
                "a Dirichlet condition fixes a ghost dof, but the rank that owns that dof has no "
                "condition on it. Give all ranks the same list of conditions, or take the dofs "
                "from locate_dofs_topological or locate_dofs_geometrical."
            )
    return is_fixed


def dirichlet_values(
    V: FunctionSpace, bcs: Iterable[DirichletBC], x0: Array | None = None, alpha: float = 1.0
) -> Array:
    """A local array with alpha (g - x0) at the fixed dofs, and 0 elsewhere. Collective.

    Raises:
        FormError: If a value is not finite.
    """
    values = np.zeros(len(V.layout))
    with collective(V.mesh.comm):
        for bc in bcs:
            bc.set(values, x0, alpha)
        if not np.isfinite(values).all():
            raise FormError("a Dirichlet value is NaN or infinite.")
    return values if V.mesh.comm.size == 1 else with_ghosts(V.layout, values)


def listed(bcs: DirichletBC | Iterable[DirichletBC] | None) -> list[DirichletBC]:
    """A user's argument `bcs` as a list."""
    return [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())


def checked_bcs(V: FunctionSpace, bcs: Iterable[DirichletBC] | None) -> list[DirichletBC]:
    """A problem's conditions, which must all fit its space. Collective.

    The list is empty on all ranks or on none, so code that communicates may branch on that.
    """
    given = listed(bcs)
    with collective(V.mesh.comm):
        if not all(fits(bc, V) for bc in given):
            advice = "; for one on a part, give dirichletbc that subspace, such as W.sub(0)"
            raise FormError(
                "a Dirichlet condition belongs to another space than the unknown"
                f"{advice * bool(V.num_sub_spaces)}."
            )
    reconcile(V.mesh, given)
    if reduce(V.mesh.comm, len(given)) and not given:
        zero = Constant(V.mesh, np.zeros(V.value_shape))
        return [DirichletBC(zero, np.zeros(0, np.int32), V)]
    return given


class _Report(NamedTuple):
    """What a rank tells the others about one of its conditions.

    Attributes:
        key: Equal on ranks that have made the condition by the same call.
        is_reconciled: Whether `reconcile` has already treated it.
        num_dofs: The number of its local dofs.
        is_unseen: Whether its value is a vector that none of those dofs sees.
    """

    key: Hashable
    is_reconciled: bool
    num_dofs: int
    is_unseen: bool


def reconcile(msh: Mesh, bcs: Iterable[DirichletBC]) -> None:
    """Do for the conditions on a mesh what `dirichletbc` cannot do alone. Collective.

    If all ranks list the same conditions, each gets the shared dofs that other ranks have listed,
    and one without effect is pointed out.
    """
    own = [bc for bc in bcs if bc.function_space.mesh is msh]
    lists = msh.comm.allgather([_report(bc) for bc in own])
    if len({tuple(report.key for report in each) for each in lists}) > 1:
        with collective(msh.comm):
            for bc in own:
                bc._check_direction()
        return
    for bc, reports in zip(own, zip(*lists, strict=True), strict=True):
        if all(report.is_reconciled for report in reports):
            continue
        _check_effect(bc.function_space, reports)
        dofs = on_all_ranks(bc.function_space, bc._dofs)
        with collective(msh.comm):
            if len(dofs) > len(bc._dofs):
                bc._fix(dofs)
            bc._check_direction()
        bc._is_reconciled = True


def _report(bc: DirichletBC) -> _Report:
    value = bc.g
    V = bc.function_space
    if isinstance(value, Function):
        key: Hashable = V.label(), value.origin[0].serial, tuple(value.origin[1])
        return _Report(key, bc._is_reconciled, len(bc._dofs), False)
    key = V.label(), value.serial, value.value.tobytes()
    is_lost = bc._weights is not None and is_unseen(value, bc._weights)
    return _Report(key, bc._is_reconciled, len(bc._dofs), is_lost)


def _check_effect(V: FunctionSpace, reports: Sequence[_Report]) -> None:
    """Point out a condition that has no dofs, and refuse a value that they do not see."""
    if any(report.num_dofs for report in reports):
        if all(report.is_unseen for report in reports):
            tangent = next(family for family in V.families if family.is_tangent)
            what, known, other = tangent.transformation.words
            raise FormError(
                f"the Dirichlet value is {other} to all its edges, but a {what} has only its "
                f"{known} component there. For a wall, give 0; to prescribe a {other} value, add "
                'a term in ds, or use ("VEM", k, shape).'
            )
    elif reduce(V.mesh.comm, V.mesh.topology.is_exterior.sum()):
        cure = "check its marker or its tag"
        if V.whole.has_tangent_fields and not V.has_tangent_fields:
            cure += ", or give the pressure of a flux as a term in ds, such as p * dot(v, n)"
        warn(V.mesh.comm, f"the Dirichlet condition fixes no dofs; {cure}.")


def _sources(value: Function | Constant, V: FunctionSpace) -> Array:
    """For each local dof, the index of its value in `value`; -1 for dofs of other subspaces."""
    if isinstance(value, Constant):
        is_outflow = value.ufl_shape == () and V.has_tangent_fields and len(V.fields) == 1
        if value.ufl_shape != V.value_shape and not is_outflow:
            raise FormError(
                f"the boundary value has shape {value.ufl_shape}, but the space has shape "
                f"{V.value_shape}; for a single component, use a subspace such as V.sub(0)."
            )
        sources = np.full(len(V.layout), -1, np.int32)
        for entry, component in enumerate(V.entries):
            sources[V.maps[component].dofs] = entry
        return sources
    W = value.function_space
    if W.mesh is V.mesh and W.has_dofs_of(V):
        return V.places_in(W)
    if same_dofs(W, V.whole):
        return V.places_in(V)
    raise FormError(
        "the boundary value must be a constant, or a Function of the same space; for a "
        "subspace, of the space that it collapses to."
    )
