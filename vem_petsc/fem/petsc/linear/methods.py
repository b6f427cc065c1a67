"""Which methods a linear system gets, and in which order. The choice has no side effects."""

import dataclasses
from dataclasses import dataclass

from vem_petsc.fem.assembly.sparse.row_layout import EdgeLayout
from vem_petsc.fem.petsc.linear.ksp import LONG_GMRES
from vem_petsc.fem.petsc.options import Options
from vem_petsc.fem.petsc.preconditioners import direct
from vem_petsc.fem.petsc.preconditioners.base import Context, Preconditioner
from vem_petsc.fem.petsc.preconditioners.borders import CurveBorder, border_context
from vem_petsc.fem.petsc.preconditioners.multigrid import boomeramg, multigrid
from vem_petsc.fem.petsc.preconditioners.reduced import Condensed
from vem_petsc.fem.petsc.preconditioners.saddle_point import SaddlePoint
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.runtime import PETSc

FACTORED = "lu", "cholesky", "qr", "svd"
"""The types of PC that are direct solvers."""

# The iteration limit of the default multigrid. After that, the next method takes over.
_MAX_ITERATIONS = 300
# A row with more entries than this counts as long. Cells of very many sides give dense blocks, for
# which BLAS is needed.
_LONG_ROW = 400
# Up to this number of matrix entries, PETSc's own LU is the fastest solver.
_FEW_ENTRIES = 20_000

# Each pair is the largest stiffness ratio of a time step, and the most iterations, that suit ILU.
_SHORT_STEP = 2.0, 30  # Up to here, ILU beats multigrid and factors that are reused.
_MODERATE_STEP = 25.0, 100  # Up to here, ILU beats a new factorisation.

# The number of entries in a typical row, which reveals the shape of the cells.
_VERTEX_ROW = 13  # At order 1, on hexagons.
_QUADRILATERAL_ROW = 9.5  # At order 1, on quadrilaterals. Up to here BoomerAMG beats GAMG.
_TRIANGLE_ROW = 5  # For the multiplier on an edge between two triangles.

# These types of KSP would apply the multigrid only once, or need its exact transpose.
_WITHOUT_MULTIGRID = "preonly", "none", "bicg", "cgne", "cgls", "lsqr"


@dataclass(frozen=True)
class OperatorInfo:
    """The facts about a system that decide its methods. They are the same on all ranks.

    Attributes:
        size: The number of rows.
        entries: The number of allocated entries, which is 0 for a shell matrix.
        ranks: The number of ranks that hold the matrix.
        components: The number of components of the unknown.
        degree: The order of the first component.
        is_symmetric: Whether the matrix is symmetric, and the preconditioner is built from it.
        defeats_multigrid: See `System`.
        stiffness_ratio: See `System`.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
        suits_multigrid: See `RowLayout`.
        has_multipliers: Whether some components are discontinuous.
        is_on_edges: Whether the unknowns are the multipliers of a hybridisation.
        vertices: The number of vertices on a single rank, and 0 on several.
        has_hypre: Whether PETSc has BoomerAMG.
        use: How the matrix will be used.
        reduced: The facts about the reduced system, if there is one.
        border: The preconditioner for the rows of real unknowns or of curves, if one suits them.
        core: The facts about the other rows, if there is such a preconditioner.
    """

    size: int
    entries: float
    ranks: int
    components: int
    degree: int
    is_symmetric: bool
    defeats_multigrid: bool
    stiffness_ratio: float
    is_elastic: bool
    suits_multigrid: bool
    has_multipliers: bool
    is_on_edges: bool
    vertices: int
    has_hypre: bool
    use: Use
    reduced: "OperatorInfo | None"
    border: type[Context] | None = None
    core: "OperatorInfo | None" = None

    @staticmethod
    def of(system: System, num_dense: int = 0) -> "OperatorInfo":
        """The facts about a system, without so many dense rows and columns. Collective."""
        A = system.preconditioning or system.matrix
        layout = system.layout
        families = layout.space.families
        is_shell = system.reduced is not None
        entries = 0 if is_shell else A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_allocated"]
        entries = max(entries - num_dense * A.size[0], 0)
        border = None if is_shell else border_context(layout)
        core = None
        if border is not None:
            pairs = layout.couplings.inside
            num_dense += sum(families[i].is_global != families[j].is_global for i, j in pairs)
            of_core = dataclasses.replace(system, layout=layout.core(A.comm.tompi4py()))
            core = OperatorInfo.of(of_core, num_dense)
        return OperatorInfo(
            size=A.size[0],
            entries=entries,
            ranks=A.comm.size,
            components=len(families),
            degree=families[0].degree,
            is_symmetric=system.is_symmetric and system.preconditioning is None,
            defeats_multigrid=system.defeats_multigrid,
            stiffness_ratio=system.stiffness_ratio,
            is_elastic=layout.couplings.is_elastic,
            suits_multigrid=layout.suits_multigrid,
            has_multipliers=len(layout.nodal) < len(families),
            is_on_edges=isinstance(layout, EdgeLayout),
            vertices=layout.vertices if A.comm.size == 1 else 0,
            has_hypre=PETSc.Sys.hasExternalPackage("hypre"),
            use=system.use,
            reduced=OperatorInfo.of(system.reduced.system) if system.reduced else None,
            border=border,
            core=core,
        )


@dataclass(frozen=True)
class Choices:
    """What the user has chosen, by options or by calls.

    Attributes:
        ksp_type: The type of the KSP, if it is chosen.
        pc_type: The type of the PC, if it is chosen.
        has_package: Whether the package of a factorisation is chosen.
        is_tuned: Whether options tune the preconditioner. If so, the default is the preconditioner
            that they are presumably meant for: LU or multigrid with GAMG, depending on the size.
    """

    ksp_type: str | None = None
    pc_type: str | None = None
    has_package: bool = False
    is_tuned: bool = False


@dataclass(frozen=True)
class Method:
    """One way to solve a system.

    Attributes:
        krylov: The KSP's type.
        preconditioner: The preconditioner, or None to leave the KSP's PC as it is.
        max_it: The iterations after which the method has failed, or None for PETSc's default.
        options: Further options of the KSP.
        is_reduced: Whether the method works on the reduced system, and so needs no whole matrix.
        is_hybridized: Whether the reduced system has a Krylov method of its own.
    """

    krylov: str
    preconditioner: Preconditioner | None
    max_it: int | None = None
    options: Options = dataclasses.field(default_factory=dict)
    is_reduced: bool = False
    is_hybridized: bool = False


def choose(operator: OperatorInfo, user: Choices) -> list[Method]:
    """The methods to try in turn: first the fastest that should work, and last the safest."""
    is_elliptic = operator.suits_multigrid and not operator.has_multipliers
    is_definite = operator.is_symmetric and (is_elliptic or operator.components == 1)
    # Far from a solution, a Jacobian may be indefinite. CG would then fail, and cost the multigrid.
    suits_cg = is_definite and operator.use is not Use.CHANGING and not operator.defeats_multigrid
    fast_krylov = user.ksp_type or ("cg" if suits_cg else "gmres")
    safe_krylov = user.ksp_type or "gmres"
    if user.pc_type is not None:
        return _with_users_preconditioner(user, fast_krylov, safe_krylov)

    safest = Method(_for_direct_solver(safe_krylov), direct.pivoting())
    if operator.reduced is not None:
        if operator.reduced.is_on_edges:
            return [Method("preonly", None, is_reduced=True, is_hybridized=True), safest]
        return [_condensed(method) for method in choose(operator.reduced, user)]
    if operator.use is Use.IN_PARTS:
        return [safest]
    fastest = _fastest_method(operator, user, fast_krylov)
    return [*_for_short_step(operator, user, fast_krylov, fastest), fastest, safest]


def _with_users_preconditioner(user: Choices, fast_krylov: str, safe_krylov: str) -> list[Method]:
    """The methods to try if the user has chosen the type of the PC."""
    if user.pc_type == "fieldsplit":  # Inexact inner solves need a flexible Krylov method.
        return [Method(user.ksp_type or "fgmres", None)]

    if user.pc_type in FACTORED:
        fast_krylov = _for_direct_solver(fast_krylov)
        safe_krylov = _for_direct_solver(safe_krylov)

    # PETSc's own LU does not pivot. MUMPS does, and is still the LU that the user asked for.
    may_use_mumps = user.pc_type == "lu" and not user.has_package and direct.has_mumps()
    fallback = direct.pivoting() if may_use_mumps else None
    return [Method(fast_krylov, None), Method(safe_krylov, fallback)]


def _for_short_step(
    operator: OperatorInfo, user: Choices, krylov: str, rival: Method
) -> list[Method]:
    """ILU, if the mass term of a time step dominates so much that ILU beats the rival method."""
    is_small = operator.size <= direct.SMALL or direct.is_cheap(operator.entries, operator.degree)
    if is_small or user.is_tuned or user.ksp_type in _WITHOUT_MULTIGRID:
        return []

    assert rival.preconditioner is not None
    is_rival_dear = rival.preconditioner.is_exact and operator.use is not Use.REPEATED
    max_ratio, max_it = _MODERATE_STEP if is_rival_dear else _SHORT_STEP
    if operator.stiffness_ratio > max_ratio:
        return []
    return [Method(krylov, direct.INCOMPLETE_LU, max_it)]


def _fastest_method(operator: OperatorInfo, user: Choices, krylov: str) -> Method:
    """The method to try first on an assembled matrix."""
    if operator.core is not None and operator.size > direct.SMALL:
        method = _with_border(operator, operator.core, user)
        if method is not None:
            return method

    preconditioner = _fastest_preconditioner(operator, user)
    if preconditioner.is_exact:
        # A Krylov method would apply the factors at least twice in each of the many solves.
        if operator.use in (Use.SUBDOMAIN, Use.REPEATED) and not user.ksp_type:
            return Method("preonly", preconditioner)
        return Method(_for_direct_solver(krylov), preconditioner)

    if operator.has_multipliers:
        block_triangular = dataclasses.replace(preconditioner, context=SaddlePoint)
        return Method(krylov, block_triangular, _MAX_ITERATIONS, LONG_GMRES)

    # Multigrid fails on a body that is stiff in some direction, so elasticity gives up sooner.
    max_it = _MAX_ITERATIONS // 3 if operator.is_elastic else _MAX_ITERATIONS
    return Method(krylov, preconditioner, max_it)


def _with_border(operator: OperatorInfo, core: OperatorInfo, user: Choices) -> Method | None:
    """The method for a matrix with a border, built on that of its core; or None for plain LU."""
    method = _fastest_method(core, user, user.ksp_type or "gmres")
    inner = method.preconditioner
    assert inner is not None
    if user.ksp_type in _WITHOUT_MULTIGRID or (inner.is_exact and core.has_multipliers):
        return None
    if inner.is_exact and operator.border is CurveBorder:
        return method  # The curves add little to the factors.

    outer = Preconditioner("python", inner.options, context=operator.border, inner=inner)
    return Method(user.ksp_type or "gmres", outer, method.max_it or _MAX_ITERATIONS, method.options)


def _fastest_preconditioner(operator: OperatorInfo, user: Choices) -> Preconditioner:
    """The fastest preconditioner that should work. docs/reference/solvers.md lists the rules."""
    if operator.entries > _LONG_ROW * operator.components * operator.size:
        return direct.pivoting()

    # A system of PDEs may have zeros on its diagonal, and needs an LU that pivots.
    is_scalar = operator.components == 1
    is_symmetric = operator.is_symmetric and not user.is_tuned  # The options may be meant for LU.
    lu = direct.fastest(operator.ranks, operator.size, not is_scalar, is_symmetric)
    if not operator.suits_multigrid or user.ksp_type in _WITHOUT_MULTIGRID:
        return lu

    if operator.is_on_edges and operator.size > direct.SMALL // 2:
        # With one node on each edge, the vertices are a good coarse level only on triangles.
        # Triangles have far more edges than vertices, so edge values determine the vertex values.
        is_triangular = operator.entries <= _TRIANGLE_ROW * operator.size
        return multigrid(is_algebraic=operator.degree == 1 and not is_triangular)

    is_small = operator.size <= direct.SMALL
    may_use_mumps = (
        operator.ranks == 1
        and operator.entries > _FEW_ENTRIES
        and not user.is_tuned
        and (is_small or operator.use is not Use.CHANGING)
    )
    if may_use_mumps and is_scalar and direct.is_cheap(operator.entries, operator.degree):
        return direct.mumps(operator.is_symmetric)
    if is_small or operator.defeats_multigrid or operator.use is Use.REPEATED:
        return lu

    is_algebraic = is_scalar and operator.degree == 1
    has_short_rows = operator.entries <= _QUADRILATERAL_ROW * operator.size
    # GAMG keeps its levels when the matrix changes, and the user's options may be meant for GAMG.
    wants_gamg = operator.use is Use.CHANGING or user.is_tuned
    if is_algebraic and has_short_rows and operator.has_hypre and not wants_gamg:
        return boomeramg()

    if is_scalar:
        # A subdomain's solves are inexact, and gain too little from an exact coarse level.
        is_whole = operator.use is not Use.SUBDOMAIN
        is_coarse_cheap = is_whole and direct.is_cheap(_VERTEX_ROW * operator.vertices, degree=1)
    else:
        is_coarse_cheap = operator.is_elastic and direct.is_cheap_body(operator.vertices)
    coarse_solver = None
    if may_use_mumps and is_coarse_cheap:
        coarse_solver = direct.mumps(operator.is_symmetric)
    return multigrid(is_algebraic, operator.is_elastic, coarse_solver)


def _condensed(method: Method) -> Method:
    """The method for a whole system, given a method for its Schur complement on the nodes."""
    inner = method.preconditioner
    assert inner is not None
    outer = dataclasses.replace(inner, type="python", context=Condensed, inner=inner)
    return dataclasses.replace(method, preconditioner=outer, is_reduced=True)


def _for_direct_solver(krylov: str) -> str:
    """The type of KSP to use with an exact preconditioner, in place of a given type.

    After an exact step, the deep pipeline of `pipelcg` would restart for ever.
    """
    return "pipecg" if krylov == "pipelcg" else krylov
