"""Dirichlet conditions.

Making a condition does not communicate, so the ranks may hold different lists of conditions. The
rank that owns a dof decides whether the dof is fixed, and at what value. The checks that need all
ranks wait for `reconcile`, which is called when the conditions are used.
"""

import copy
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import FormError
from vem_petsc.fem.bcs.constant_fluxes import check_direction, constant_flux_weights, is_unseen
from vem_petsc.fem.bcs.located_dofs import WRONG_SPACE, on_all_ranks, split_pair, unrolled
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs, same_layout
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.utilities.arrays import Array


class DirichletBC:
    """Prescribed values at some dofs. Make one with `dirichletbc`.

    Attributes:
        g: The `Function` or `Constant` that holds the values, which may change later.
        function_space: The space, or the subspace.
    """

    def __init__(self, g: Function | Constant, dofs: Array, V: FunctionSpace) -> None:
        self.g = g
        self.function_space = V
        self._is_reconciled = True
        self._set_dofs(dofs)

        # For each fixed component of the whole space, the component of g that gives the values.
        is_collapsed = isinstance(g, Function) and g.function_space.has_dofs_of(V)
        sources = range(len(V.indices)) if is_collapsed else V.indices
        self.components = dict(zip(V.indices, sources, strict=True))

    def dof_indices(self) -> tuple[Array, int]:
        """The local dofs, ascending, and how many of them this rank owns."""
        num_owned = np.searchsorted(self._dofs, self.function_space.layout.size_local)
        return self._dofs, int(num_owned)

    def set(self, x: Array, x0: Array | None = None, alpha: float = 1.0) -> None:
        """Set x = alpha (g - x0) at the dofs. Dofs beyond the end of `x` are skipped."""
        g = self.g.x.array if isinstance(self.g, Function) else self.g.value.ravel()
        values = g[self._sources] if self._weights is None else self._weights @ g

        is_in_x = self._dofs < len(x)
        dofs = self._dofs[is_in_x]
        start = 0 if x0 is None else x0[dofs]
        x[dofs] = alpha * (values[is_in_x] - start)

    def moved(self, V: FunctionSpace) -> "DirichletBC":
        """Copy the condition to a mixed space. Its subspace V stands for the old whole space."""
        places = self.function_space.whole.places_in(V)
        moved = copy.copy(self)
        moved.function_space = V
        moved._dofs = places[self._dofs]
        moved.components = {V.indices[c]: source for c, source in self.components.items()}
        # `reconcile` must leave the copy alone, because g does not belong to the new space.
        moved._is_reconciled = True
        return moved

    def _set_dofs(self, dofs: Array) -> None:
        """Store the sorted local dofs, and find the entries of g that give their values."""
        V = self.function_space
        self._dofs = dofs
        self._sources = _source_indices(self.g, V)[dofs]
        if (self._sources < 0).any():
            raise FormError(WRONG_SPACE)

        # The dofs of a constant tangent field are linear combinations of the constant's entries.
        self._weights: Array | None = None
        if isinstance(self.g, Constant) and V.has_tangent_fields:
            self._weights = constant_flux_weights(self.g, V, dofs)

    def _check_direction(self) -> None:
        """Refuse a scalar value for a tangent field at dofs where a scalar defines no direction."""
        if not self._is_reconciled and isinstance(self.g, Constant) and self._weights is not None:
            check_direction(self.g, self.function_space, self._dofs)


def dirichletbc(
    value: Function | Constant | npt.ArrayLike, dofs: npt.ArrayLike, V: FunctionSpace | None = None
) -> DirichletBC:
    """Fix some dofs. The call does not communicate, so a rank without such dofs may skip it.

    Args:
        value: A `Function` of the space, or of the collapsed subspace; or a `Constant`, a number
            or an array of the space's shape. For a flux, only the normal component is fixed on an
            edge, and a number is that component, pointing out of the mesh. For a field in H(curl),
            only the tangential component is fixed, and the only number allowed is 0.
        dofs: What `locate_dofs_topological` or `locate_dofs_geometrical` gives for the space.
        V: The space or the subspace. It may be left out if it is the space of `value`.
    """
    if V is None:
        if not isinstance(value, Function):
            raise TypeError("a constant boundary value needs its space: dirichletbc(c, dofs, V).")
        V = value.function_space
    if not isinstance(value, Function | Constant):
        if np.asarray(value).dtype == object:
            raise TypeError("interpolate the boundary values into a fem.Function first.")
        value = Constant(V.mesh, value)

    in_space, in_collapsed = split_pair(dofs, V)
    block_size = V.block_size if in_collapsed is None else 1
    indices, positions = np.unique(unrolled(in_space, V, block_size), return_index=True)
    bc = DirichletBC(value, indices.astype(np.int32), V)
    bc._is_reconciled = False

    # The second array of a pair says which dofs of the collapsed function hold the values.
    if in_collapsed is not None and isinstance(value, Function):
        W = value.function_space
        if W.whole is W and W.has_dofs_of(V):
            bc._sources = unrolled(in_collapsed, W, 1)[positions]

    if V.mesh.comm.size == 1:
        reconcile(V.mesh, [bc])
    return bc


def bcs_by_block(
    spaces: Sequence[FunctionSpace | None], bcs: Iterable[DirichletBC]
) -> list[list[DirichletBC]]:
    """For each space, the conditions that were made on that space or on one of its subspaces."""
    bcs = list(bcs)

    def made_on(V: FunctionSpace | None) -> list[DirichletBC]:
        return [
            bc for bc in bcs if V is not None and bc.function_space.whole.lifted is V.whole.lifted
        ]

    blocks = [made_on(V) for V in spaces]
    unused = [bc for bc in bcs if not any(bc in block for block in blocks)]
    for V, block in zip(spaces, blocks, strict=True):
        if V is not None and not block and any(fits(bc, V) for bc in unused):
            warn(
                V.mesh.comm,
                "a Dirichlet condition is left out, since it was made on an equal but separate "
                "space. To apply it, make it on the form's own space. If it belongs to another "
                "block, make one of the spaces with V.clone(), which ends this warning.",
            )
    return blocks


def fits(bc: DirichletBC, V: FunctionSpace) -> bool:
    """Whether a condition's space has the same dofs as V, and neither is a separate clone."""
    return same_layout(bc.function_space, V) and bc.function_space.lineage == V.lineage


def constrained(V: FunctionSpace, bcs: Iterable[DirichletBC]) -> Array:
    """A mask of the local dofs that some conditions on a space fix. Collective."""
    is_listed = np.zeros(len(V.layout), bool)
    for bc in bcs:
        dofs, _ = bc.dof_indices()
        is_listed[dofs] = True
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
    """A problem's conditions, checked against its space and reconciled. Collective.

    The list is empty on all ranks or on none, so `if bcs:` may guard a collective call.
    """
    conditions = listed(bcs)
    with collective(V.mesh.comm):
        if not all(fits(bc, V) for bc in conditions):
            message = "a Dirichlet condition belongs to another space than the unknown"
            if V.num_sub_spaces:
                message += "; for one on a part, give dirichletbc that subspace, such as W.sub(0)"
            raise FormError(f"{message}.")
    reconcile(V.mesh, conditions)

    num_on_all_ranks = reduce(V.mesh.comm, len(conditions))
    if num_on_all_ranks and not conditions:
        zero = Constant(V.mesh, np.zeros(V.value_shape))
        return [DirichletBC(zero, np.zeros(0, np.int32), V)]
    return conditions


class _Report(NamedTuple):
    """What a rank tells the others about one of its conditions.

    Attributes:
        key: Equal on the ranks that have made the condition by the same call.
        is_reconciled: Whether `reconcile` has already treated the condition.
        num_dofs: The number of the condition's local dofs.
        is_unseen: Whether the value is a nonzero vector that makes all those dofs zero.
    """

    key: Hashable
    is_reconciled: bool
    num_dofs: int
    is_unseen: bool


def reconcile(msh: Mesh, bcs: Iterable[DirichletBC]) -> None:
    """Finish the part of `dirichletbc` that needs all ranks, for a mesh's conditions. Collective.

    If all ranks list the same conditions, each condition gains the shared dofs that other ranks
    have listed, and a condition without effect causes a warning or an error. If the lists differ,
    only local checks run.
    """
    conditions = [bc for bc in bcs if bc.function_space.mesh.root is msh.root]
    reports_by_rank = msh.comm.allgather([_report(bc) for bc in conditions])
    distinct_lists = {tuple(report.key for report in reports) for reports in reports_by_rank}
    if len(distinct_lists) > 1:
        with collective(msh.comm):
            for bc in conditions:
                bc._check_direction()
        return

    reports_by_condition = zip(*reports_by_rank, strict=True)
    for bc, reports in zip(conditions, reports_by_condition, strict=True):
        if all(report.is_reconciled for report in reports):
            continue
        _check_effect(bc.function_space, reports)
        dofs = on_all_ranks(bc.function_space, bc._dofs)
        with collective(msh.comm):
            if len(dofs) > len(bc._dofs):
                bc._set_dofs(dofs)
            bc._check_direction()
        bc._is_reconciled = True


def _report(bc: DirichletBC) -> _Report:
    value = bc.g
    label = bc.function_space.label()
    key: Hashable
    if isinstance(value, Function):
        whole, components = value.origin
        key = label, whole.serial, tuple(components)
        is_value_unseen = False
    else:
        key = label, value.serial, value.value.tobytes()
        is_value_unseen = bc._weights is not None and is_unseen(value, bc._weights)
    return _Report(key, bc._is_reconciled, len(bc._dofs), is_value_unseen)


def _check_effect(V: FunctionSpace, reports: Sequence[_Report]) -> None:
    """Warn if there are no dofs, and refuse a nonzero value that makes all dofs 0. Collective."""
    if not any(report.num_dofs for report in reports):
        num_boundary_edges = reduce(V.mesh.comm, V.mesh.topology.is_exterior.sum())
        if num_boundary_edges:
            cure = "check its marker or its tag"
            if V.whole.has_tangent_fields and not V.has_tangent_fields:
                cure += ", or give the pressure of a flux as a term in ds, such as p * dot(v, n)"
            warn(V.mesh.comm, f"the Dirichlet condition fixes no dofs; {cure}.")
    elif all(report.is_unseen for report in reports):
        family = next(family for family in V.families if family.is_tangent)
        field, known, other = family.transformation.words
        raise FormError(
            f"the Dirichlet value is {other} to all its edges, but a {field} has only its "
            f"{known} component there. For a wall, give 0; to prescribe a {other} value, add "
            'a term in ds, or use ("VEM", k, shape).'
        )


def _source_indices(value: Function | Constant, V: FunctionSpace) -> Array:
    """For each local dof, the index of its value in `value`; -1 for dofs of other subspaces."""
    if isinstance(value, Constant):
        is_outflow = value.ufl_shape == () and V.has_tangent_fields and len(V.fields) == 1
        if value.ufl_shape != V.value_shape and not is_outflow:
            raise FormError(
                f"the boundary value has shape {value.ufl_shape}, but the space has shape "
                f"{V.value_shape}; for a single component, use a subspace such as V.sub(0)."
            )
        indices = np.full(len(V.layout), -1, np.int32)
        for entry, component in enumerate(V.entries):
            indices[V.maps[component].dofs] = entry
        return indices

    W = value.function_space
    if W.mesh is V.mesh and W.has_dofs_of(V):
        return V.places_in(W)
    if same_dofs(W, V.whole):
        return V.places_in(V)  # The function covers the whole space, so the indices are the same.
    raise FormError(
        "the boundary value must be a constant, or a Function of the same space; for a "
        "subspace, of the space that it collapses to."
    )
