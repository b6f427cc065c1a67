"""Functions and constants: the coefficients of forms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.batches.batch import Batch
from vem_petsc.errors import FormError
from vem_petsc.fem.expression import Expression
from vem_petsc.fem.interpolation.formulas import Formula, record
from vem_petsc.fem.interpolation.interpolate import interpolate
from vem_petsc.fem.points.in_cells import evaluate_in_cells
from vem_petsc.fem.points.transfer import Transfer
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.la.ghosted import Vector
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.porting.advice import Unavailable
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array


class Constant(ufl.Constant, Parameter):
    """A number, a vector or a tensor whose `value` may change between assemblies."""

    dtype = np.dtype(float)

    def __init__(self, domain: Mesh, c: npt.ArrayLike) -> None:
        if np.iscomplexobj(c):
            raise FormError("a Constant must be real.")
        self._value = np.array(c, float)
        super().__init__(domain, self._value.shape)
        self.serial = next(getattr(self.ufl_domain(), "serials", iter([0])))

    @property
    def value(self) -> Array:
        """The value. Its shape is fixed."""
        return self._value

    @value.setter
    def value(self, value: npt.ArrayLike) -> None:
        np.copyto(self._value, value)

    def __float__(self) -> float:
        return float(self._value)


class Function(ufl.Coefficient, DiscreteFunction):
    """A function of a space, zero at first.

    Attributes:
        function_space: The space.
        x: The degrees of freedom, in `x.array` and `x.petsc_vec`.
        name: A name for output.
    """

    dtype = np.dtype(float)

    vector = Unavailable("use x.petsc_vec")

    def __init__(
        self, V: FunctionSpace, x: Vector | None = None, name: str | None = None, dtype: Any = float
    ) -> None:
        if not isinstance(V, FunctionSpace):
            raise TypeError(f"a Function needs a fem.functionspace, not {type(V).__name__}.")
        if np.dtype(dtype) != np.float64:
            raise TypeError(f"functions hold float64 values, not {np.dtype(dtype)}.")
        super().__init__(V)
        self.function_space = self.space = V
        self.x = Vector(V.layout, V.block_index_map) if x is None else x
        self.name = "f" if name is None else name
        self._origin: tuple[Function, Sequence[int]] | None = None
        self._with_halo = np.zeros(0)
        self.serial = next(V.mesh.ufl_domain().serials) if x is None else -self.count()
        # What each component has interpolated, from which an error estimate takes exact data.
        self.formulas: list[list[Formula]] = [[] for _ in V.families]

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<Function {self.name!r} in {self.function_space!r}>"

    def _ufl_compute_hash_(self) -> int:
        """UFL would hash the `repr`, whose names may change."""
        return hash((Function, self.count()))

    def evaluate(self, x: object, mapping: Mapping[object, object], *rest: object) -> Any:
        """UFL calls this for `u(x)` and `float(u)`, and by itself would recurse without end.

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
        copy = Function(self.function_space, name=self.name)
        copy.x.array[:] = self.x.array
        copy.formulas = [list(each) for each in self.formulas]
        return copy

    def sub(self, i: int) -> "Function":
        """A part or a component. It shares `x` with this function, and so follows its values."""
        V = self.function_space
        (whole, components) = self.origin
        part = Function(V.sub(i), self.x, f"{self.name}_{i}")
        part._origin = whole, [components[V.indices.index(c)] for c in part.function_space.indices]
        part.formulas = [whole.formulas[c] for c in part._origin[1]]
        return part

    def split(self) -> tuple["Function", ...]:
        """All its parts or components, as `sub` gives them. A scalar gives itself."""
        return tuple(map(self.sub, range(self.function_space.num_sub_spaces))) or (self,)

    def collapse(self) -> "Function":
        """A copy of a part, in a space of its own."""
        V, (places,) = self.function_space.collapse()
        copy = Function(V, name=self.name)
        copy.x.array[:] = self.x.array[places]
        copy.formulas = [list(each) for each in self.formulas]
        return copy

    def interpolate(
        self,
        u0: Callable[[Array], npt.ArrayLike] | Any,
        cells0: npt.ArrayLike | None = None,
        *,
        tolerance: float | None = None,
        cells1: None = None,
    ) -> None:
        """Take the nodal values and the moments of something else.

        Args:
            u0: A function of points (3, n), a UFL expression, or a `Function` on any mesh of this
                surface. A function of points returns a row for each entry of the value. It is
                called once on every rank, so it may communicate.
            cells0: The cells of this function's mesh in which to do so; all by default.
            tolerance: For another mesh, as in `evaluate`. A point beyond it raises `FormError`.
            cells1: Only None.
        """
        check_ignorable("cells1", cells1)
        given = u0.ufl_expression if isinstance(u0, Expression) else u0
        if (
            isinstance(given, Function)
            and given.function_space.mesh is not self.function_space.mesh
        ):
            given = Transfer(given.function_space, given.dofs, tolerance)
        interpolate(self.x.array, self.function_space, given, cells0)
        self.x.forget_norms()
        record(self.formulas, self.function_space, given, cells0)

    def interpolate_nonmatching(
        self,
        u0: "Function",
        cells: npt.ArrayLike,
        interpolation_data: float | None,
        tol: float = 1e-6,
        maxit: int = 15,
    ) -> None:
        """Like `interpolate`, but u0 is extrapolated within the padding, and is zero beyond it."""
        self.interpolate(Transfer(u0.function_space, u0.dofs, interpolation_data, True), cells)

    def eval(
        self,
        x: npt.ArrayLike,
        cells: npt.ArrayLike,
        u: Array | None = None,
        tol: float = 1e-6,
        maxit: int = 15,
    ) -> Array:
        """The values (n, size), or (size,) for one point, in given cells of this rank.

        A negative cell is skipped. Just outside its cell, a point gets the extrapolated value.
        `tol` and `maxit` have no effect, because a chart is inverted to full precision.
        This method does not communicate.
        """
        return evaluate_in_cells(self.function_space, self.dofs, x, cells, u)

    @property
    def dofs(self) -> Array:
        """`x.array`, as a form reads it."""
        return self.x.array

    @property
    def origin(self) -> tuple["Function", Sequence[int]]:
        """The function of which this one is a part or the whole, and its components there."""
        return self._origin or (self, range(len(self.space.families)))

    def gather(self, batch: Batch, component: int) -> Array:
        """The element's dofs of one component in each cell of a batch."""
        V = self.function_space
        if batch.cells[0] < len(V.mesh.geometry.cells):
            return V.maps[component].gather(self.x.array, batch)
        return V.numbering(with_halo=True).maps[component].gather(self._with_halo, batch)

    def update_halo(self) -> None:
        """Fetch its dofs in the cells beyond this rank's, so that `gather` reaches them."""
        self._with_halo = self.function_space.numbering(with_halo=True).extend(self.x.array)
