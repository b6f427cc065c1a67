"""Which methods a linear system gets, and in which order. The choice has no side effects."""

import dataclasses
from dataclasses import dataclass

from vem_petsc.fem.assembly.sparse.row_layout import EdgeLayout
from vem_petsc.fem.petsc.options import REORTHOGONALIZATION, Options
from vem_petsc.fem.petsc.preconditioners import direct
from vem_petsc.fem.petsc.preconditioners.base import Preconditioner
from vem_petsc.fem.petsc.preconditioners.multigrid import boomeramg, multigrid
from vem_petsc.fem.petsc.preconditioners.reduced import Condensed
from vem_petsc.fem.petsc.preconditioners.saddle_point import SaddlePoint
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.runtime import PETSc

FACTORED = "lu", "cholesky", "qr", "svd"
"""The types of PC that solve a system."""

_PATIENCE = 300  # Iterations of the default multigrid, after which the next method takes over.
_LONG_ROW = 400  # Entries. Cells of very many sides give dense blocks, which only BLAS makes cheap.
_FEW = 20_000  # Entries, up to which PETSc's own LU is the fastest.
_VERTEX_ROW = 13  # The entries of a row at order 1, on hexagons.
_QUADRILATERAL_ROW = 9.5  # The same on quadrilaterals, up to which BoomerAMG beats GAMG.
_TRIANGLE_ROW = 5  # The entries in the row of an edge between two triangles.
# These would apply the multigrid only once, or need its exact transpose.
_WITHOUT_MULTIGRID = "preonly", "none", "bicg", "cgne", "cgls", "lsqr"
# Without these, GMRES stalls short of 1e-12 on a saddle point.
_LONG_GMRES = {"ksp_gmres_restart": 100, REORTHOGONALIZATION: "refine_ifneeded"}


@dataclass(frozen=True)
class OperatorInfo:
    """The facts about a system that decide its methods. They are the same on all ranks.

    Attributes:
        size: The number of its rows.
        entries: The number of its entries.
        ranks: The number of ranks that hold it.
        components: The number of its components.
        degree: The order of the first.
        is_symmetric: Whether it is symmetric.
        is_advective: Whether advection dominates anywhere.
        is_elastic: Whether the components of a vector are coupled as in elasticity.
        suits_multigrid: See `RowLayout`.
        has_multipliers: Whether some components are discontinuous.
        is_on_edges: Whether its unknowns are the multipliers of a hybridisation.
        vertices: On one rank, the number of its vertices.
        has_hypre: Whether PETSc has BoomerAMG.
        use: How it will be used.
        reduced: The facts about what is left after a reduction, if there is one.
    """

    size: int
    entries: float
    ranks: int
    components: int
    degree: int
    is_symmetric: bool
    is_advective: bool
    is_elastic: bool
    suits_multigrid: bool
    has_multipliers: bool
    is_on_edges: bool
    vertices: int
    has_hypre: bool
    use: Use
    reduced: "OperatorInfo | None"

    @staticmethod
    def of(system: System) -> "OperatorInfo":
        """The facts about a system. Collective."""
        A = system.preconditioning or system.matrix
        layout = system.layout
        families = system.layout.space.families
        is_shell = system.reduced is not None
        entries = 0 if is_shell else A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_allocated"]
        return OperatorInfo(
            size=A.size[0],
            entries=entries,
            ranks=A.comm.size,
            components=len(families),
            degree=families[0].degree,
            is_symmetric=system.is_symmetric and system.preconditioning is None,
            is_advective=system.is_advective,
            is_elastic=layout.couplings.is_elastic,
            suits_multigrid=layout.suits_multigrid,
            has_multipliers=len(layout.nodal) < len(families),
            is_on_edges=isinstance(layout, EdgeLayout),
            vertices=layout.vertices if A.comm.size == 1 else 0,
            has_hypre=PETSc.Sys.hasExternalPackage("hypre"),
            use=system.use,
            reduced=OperatorInfo.of(system.reduced.system) if system.reduced else None,
        )


@dataclass(frozen=True)
class Choices:
    """What the user has chosen, by options or by calls.

    Attributes:
        ksp_type: The Krylov method, if any.
        pc_type: The preconditioner, if any.
        has_package: Whether the package of a factorisation is chosen.
        is_tuned: Whether options tune an inner solver: the one that the size alone would choose.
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
        preconditioner: Its PC, or None to leave the user's.
        max_it: The iterations after which it has failed, or None for PETSc's default.
        options: Further options of the KSP.
        is_reduced: Whether it works on the reduced system, and needs no assembled whole.
        is_hybridized: Whether that system has a Krylov method of its own.
    """

    krylov: str
    preconditioner: Preconditioner | None
    max_it: int | None = None
    options: Options = dataclasses.field(default_factory=dict)
    is_reduced: bool = False
    is_hybridized: bool = False


def choose(operator: OperatorInfo, user: Choices) -> list[Method]:
    """The methods to try in turn: the fastest that should work, and at last the safest."""
    is_elliptic = operator.suits_multigrid and not operator.has_multipliers
    is_definite = operator.is_symmetric and (is_elliptic or operator.components == 1)
    first = user.ksp_type or ("cg" if is_definite else "gmres")
    last = user.ksp_type or "gmres"
    if user.pc_type == "fieldsplit":  # Its inner solves are inexact.
        return [Method(user.ksp_type or "fgmres", None)]
    if user.pc_type is not None:
        if user.pc_type in FACTORED:
            first = _with_factors(first)
            last = _with_factors(last)
        methods = [Method(first, None), Method(last, None)]
        if user.pc_type == "lu" and not user.has_package and direct.has_mumps():
            methods[-1] = Method(last, direct.pivoting())
        return methods

    safest = Method(_with_factors(last), direct.pivoting())
    if operator.reduced is not None and operator.reduced.is_on_edges:
        return [Method("preonly", None, is_reduced=True, is_hybridized=True), safest]
    if operator.reduced is not None:
        return [_condensed(method) for method in choose(operator.reduced, user)]
    if operator.use is Use.IN_PARTS:
        return [safest]

    preconditioner = _preconditioner(operator, user)
    if preconditioner.is_exact:
        is_one_pass = operator.use is Use.SUBDOMAIN and not user.ksp_type
        return [Method("preonly" if is_one_pass else _with_factors(first), preconditioner), safest]
    if operator.has_multipliers:
        blocks = dataclasses.replace(preconditioner, context=SaddlePoint)
        return [Method(first, blocks, _PATIENCE, _LONG_GMRES), safest]
    # A nearly incompressible body would waste more iterations.
    patience = _PATIENCE // 3 if operator.is_elastic else _PATIENCE
    return [Method(first, preconditioner, patience), safest]


def _preconditioner(operator: OperatorInfo, user: Choices) -> Preconditioner:
    """The fastest preconditioner that should work."""
    is_scalar = operator.components == 1
    if operator.entries > _LONG_ROW * operator.components * operator.size:
        return direct.pivoting()
    # A system may have zeros on its diagonal, and needs an LU that pivots.
    factors = direct.fastest(operator.ranks, operator.size, pivots=not is_scalar)
    if not operator.suits_multigrid or user.ksp_type in _WITHOUT_MULTIGRID:
        return factors
    if operator.is_on_edges and operator.size > direct.SMALL // 2:
        # With one node on each edge, only triangles have far fewer vertices, and determine them.
        is_triangular = operator.entries <= _TRIANGLE_ROW * operator.size
        return multigrid(is_algebraic=operator.degree == 1 and not is_triangular)

    is_small = operator.size <= direct.SMALL
    may_factor = is_scalar and operator.ranks == 1 and operator.entries > _FEW and not user.is_tuned
    may_factor &= is_small or operator.use is not Use.CHANGING
    if may_factor and direct.is_cheap(operator.entries, operator.degree):
        return direct.by_minimum_degree(operator.is_symmetric)
    if is_small or operator.is_advective or operator.use is Use.REPEATED:
        return factors
    is_sparse = is_scalar and operator.entries <= _QUADRILATERAL_ROW * operator.size
    # GAMG keeps its levels when the matrix changes, and the user's options may be meant for it.
    wants_gamg = operator.use is Use.CHANGING or user.is_tuned
    if is_sparse and operator.degree == 1 and operator.has_hypre and not wants_gamg:
        return boomeramg()
    coarse = None
    if may_factor and direct.is_cheap(_VERTEX_ROW * operator.vertices, 1):
        coarse = direct.by_minimum_degree(operator.is_symmetric)
    return multigrid(is_scalar and operator.degree == 1, operator.is_elastic, coarse)


def _condensed(method: Method) -> Method:
    inner = method.preconditioner
    assert inner is not None
    outer = dataclasses.replace(inner, type="python", context=Condensed, inner=inner)
    return dataclasses.replace(method, preconditioner=outer, is_reduced=True)


def _with_factors(krylov: str) -> str:
    """After an exact step the deep pipeline of `pipelcg` would restart for ever."""
    return "pipecg" if krylov == "pipelcg" else krylov
