"""Functions and constants: the coefficients of forms."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.batches.batch import Batch
from vem_petsc.errors import FormError
from vem_petsc.fem.expression import Expression
from vem_petsc.fem.interpolation.formulas import Formula, record
from vem_petsc.fem.interpolation.interpolate import Interpolable, from_other_mesh, interpolate
from vem_petsc.fem.points.in_cells import evaluate_in_cells
from vem_petsc.fem.points.transfer import Transfer
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.la.ghosted import Vector
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.porting.advice import Unavailable
from vem_petsc.utilities.arrays import Array


class Constant(ufl.Constant, Parameter):
    """A number, a vector or a tensor whose `value` may change between assemblies."""

    dtype = np.dtype(float)

    def __init__(self, domain: Mesh, c: npt.ArrayLike) -> None:
        if np.iscomplexobj(c):
            raise FormError("a Constant must be real.")
        self._value = np.array(c, float)
        super().__init__(domain, self._value.shape)

        # Ranks that make the same constants give them the same serial numbers. A plain UFL domain
        # has no such counter.
        serials = getattr(self.ufl_domain(), "serials", None)
        self.serial = 0 if serials is None else next(serials)

    @property
    def value(self) -> Array:
        """The value. Its shape is fixed."""
        return self._value

    @value.setter
    def value(self, value: npt.ArrayLike) -> None:
        np.copyto(self._value, value)

    def ufl_domains(self) -> tuple[ufl.Mesh, ...]:
        """The mesh; or none, once it has been deformed, since a constant then serves both meshes.

        :meta private:
        """
        has_deformation = getattr(self.ufl_domain(), "has_deformation", False)
        return () if has_deformation or self.moves_mesh else super().ufl_domains()

    def is_cellwise_constant(self) -> bool:
        """False on a bare metric, where a vector of constant components has a divergence.

        :meta private:
        """
        return not getattr(self.ufl_domain(), "is_intrinsic", False)

    def __float__(self) -> float:
        return float(self._value)


class Function(ufl.Coefficient, DiscreteFunction):
    """A function in a space. A new function is zero.

    Attributes:
        function_space: The space.
        x: The degrees of freedom, in `x.array` and `x.petsc_vec`.
        name: A name for output.
    """

    dtype = np.dtype(float)

    vector = Unavailable("use x.petsc_vec")

    def __init__(
        self,
        V: FunctionSpace,
        x: Vector | None = None,
        name: str | None = None,
        dtype: npt.DTypeLike = float,
    ) -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(f"a Function needs a fem.functionspace, not {type(V).__name__}.")
        if np.dtype(dtype) != np.float64:
            raise TypeError(f"functions hold float64 values, not {np.dtype(dtype)}.")
        super().__init__(V)
        self.function_space = self.space = V
        self.x = Vector(V.layout, V.block_index_map) if x is None else x
        self.name = "f" if name is None else name

        # Ranks that make the same functions give them the same serial numbers. A function on a
        # given vector, such as a part from `sub`, does not advance the mesh's counter.
        self.serial = next(V.mesh.ufl_domain().serials) if x is None else -self.count()
        # The formulas that were interpolated into each component. Error estimates read the exact
        # data from them.
        self.formulas: list[list[Formula]] = [[] for _ in V.families]
        self._origin: tuple[Function, Sequence[int]] | None = None
        self._twin: Function | None = None
        self._dofs_with_halo = np.zeros(0)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<Function {self.name!r} in {self.function_space!r}>"

    def _ufl_compute_hash_(self) -> int:
        """UFL would hash the `repr`, but the `repr` contains names, which may change."""
        return hash((Function, self.count()))

    def evaluate(self, x: object, mapping: Mapping[object, object], *rest: object) -> object:
        """UFL calls this for `u(x)` and `float(u)`. UFL's own method would recurse without end.

        :meta private:
        """
        if self not in mapping:
            raise TypeError(
                f"the Function {self.name!r} cannot be called or be made a number; "
                "fem.evaluate(u, points) gives its values"
            )
        return super().evaluate(x, mapping, *rest)

    def copy(self) -> "Function":
        """A function with the same name and its own copy of the values."""
        return self._copy_into(self.function_space, self.x.array)

    def sub(self, i: int) -> "Function":
        """A part or a component. It shares `x` with this function, and so follows its values."""
        V = self.function_space
        subspace = V.sub(i)
        whole, components = self.origin
        part_components = [components[V.indices.index(index)] for index in subspace.indices]

        part = Function(subspace, self.x, f"{self.name}_{i}")
        part._origin = whole, part_components
        part.formulas = [whole.formulas[component] for component in part_components]
        return part

    def split(self) -> tuple["Function", ...]:
        """All the parts or components, as `sub` gives them. A scalar function gives itself."""
        num_parts = self.function_space.num_sub_spaces
        if num_parts == 0:
            return (self,)
        return tuple(self.sub(i) for i in range(num_parts))

    def collapse(self) -> "Function":
        """A copy of a part, in a space of its own."""
        V, (places,) = self.function_space.collapse()
        return self._copy_into(V, self.x.array[places])

    def interpolate(
        self,
        u0: Interpolable | Expression,
        cells0: npt.ArrayLike | None = None,
        *,
        tolerance: float | None = None,
        cells1: npt.ArrayLike | None = None,
    ) -> None:
        """Set the dofs to the nodal values and the moments of `u0`.

        Args:
            u0: A Python function of points (3, n), a UFL expression, or a `Function` on any mesh of
                this surface. A Python function returns one row for each entry of the value. It is
                called once on every rank, so it may communicate. A `Function` on a submesh sets
                only the dofs that lie on that submesh.
            cells0: The cells of this function's mesh in which to interpolate; all by default.
            tolerance: For a function on another mesh, as in `evaluate`. A point that is further
                from that mesh raises `FormError`.
            cells1: As in DOLFINx, this function's cells, if `cells0` are those of u0 on a submesh
                or on its parent.
        """
        V = self.function_space
        source = u0.ufl_expression if isinstance(u0, Expression) else u0
        if isinstance(source, Function) and source.function_space.mesh.root is not V.mesh.root:
            if V.mesh.topology.dim == 1 and source.function_space.mesh.topology is V.mesh.topology:
                source = source._carried_to(V.mesh)
            else:
                source = from_other_mesh(source.function_space, source.dofs, tolerance)
        if cells1 is not None:
            if not (V.mesh.support or V.mesh.ufl_domain().has_submeshes):
                raise TypeError("cells1 is for a submesh and its parent; omit it.")
            cells0 = cells1

        interpolate(self.x.array, V, source, cells0)
        self.x.forget_norms()
        record(self.formulas, V, source, cells0)

    def _carried_to(self, curve: Mesh) -> "Function":
        """A copy on a deformation of this function's curve. Its values move with the edges."""
        whole = self.collapse()
        carried = Function(FunctionSpace(curve, whole.function_space.description))
        carried.x.array[:] = whole.x.array
        return carried

    def interpolate_nonmatching(
        self,
        u0: "Function",
        cells: npt.ArrayLike,
        interpolation_data: float | None,
        tol: float = 1e-6,
        maxit: int = 15,
    ) -> None:
        """Like `interpolate`, but the points need not lie on the mesh of u0.

        Within the `padding` given to `create_interpolation_data`, u0 is extrapolated. Further from
        its mesh, u0 is zero.
        """
        transfer = Transfer(u0.function_space, u0.dofs, interpolation_data, is_extended=True)
        self.interpolate(transfer, cells)

    def eval(
        self,
        x: npt.ArrayLike,
        cells: npt.ArrayLike,
        u: Array | None = None,
        tol: float = 1e-6,
        maxit: int = 15,
    ) -> Array:
        """The values (n, size) at points in given cells of this rank, or (size,) for one point.

        A point with a negative cell is skipped. A point just outside its cell gets the extrapolated
        value. `tol` and `maxit` have no effect, because a chart is inverted to full precision.
        This method does not communicate.
        """
        return evaluate_in_cells(self.function_space, self.dofs, x, cells, u)

    @property
    def dofs(self) -> Array:
        """`x.array`, by the name under which a form reads it."""
        return self.x.array

    @property
    def origin(self) -> tuple["Function", Sequence[int]]:
        """The whole function that this is a part of (or itself), and this part's components."""
        if self._origin is None:
            return self, range(len(self.space.families))
        return self._origin

    @property
    def lifted(self) -> "Function":
        """The function with the very same dofs in the lifted space.

        :meta private:
        """
        if self.function_space.mesh.support is None:
            return self
        if self._twin is None:
            self._twin = Function(self.function_space.lifted, self.x)
            self._twin.formulas = self.formulas
            if self._origin is not None:
                whole, components = self._origin
                self._twin._origin = whole.lifted, components
        self._twin.name = self.name
        return self._twin

    def gather(self, batch: Batch, component: int) -> Array:
        """The dofs of one component in each cell of a batch, with stored moments."""
        V = self.function_space
        is_in_halo = batch.cells[0] >= len(V.mesh.geometry.cells)
        if is_in_halo:
            dofmap = V.numbering(with_halo=True).maps[component]
            return dofmap.gather(self._dofs_with_halo, batch)
        return V.maps[component].gather(self.x.array, batch)

    def local_dofs(self, with_halo: bool) -> Array:
        """The dofs in the `numbering` of the space. Those of the halo are as of `update_halo`.

        :meta private:
        """
        return self._dofs_with_halo if with_halo else self.x.array

    def update_halo(self) -> None:
        """Fetch the dofs in the neighbouring cells of other ranks, for `gather`. Collective."""
        numbering = self.function_space.numbering(with_halo=True)
        self._dofs_with_halo = numbering.extend(self.x.array)

    def _copy_into(self, V: FunctionSpace, dofs: Array) -> "Function":
        """A new function in V with these dofs, and with this function's name and formulas."""
        copy = Function(V, name=self.name)
        copy.x.array[:] = dofs
        copy.formulas = [list(formulas) for formulas in self.formulas]
        return copy
