"""What to write in the place of each of DOLFINx's names that we lack."""

import dis
import importlib
import sys
from collections.abc import Callable, Collection
from types import ModuleType

NO_REFERENCE_CELL = "polygons have no reference cell"
NOT_COMPILED = "nothing is compiled to C; give the UFL form to fem.form"
_BLOCKS = 'give the lists of forms to the function without that ending, with kind="nest" for a nest'
_NO_CURL = 'DOLFINx has it in three dimensions only; interpolate the curl into ("DG", k - 1)'
_BUILD_FACTS = {
    "git_commit_hash ufcx_signature": "use vem_petsc.__version__",
    "hardware_concurrency": "use os.cpu_count()",
}

# The advice by module. A key lists names with spaces between them, or is "*" for any other name.
_OF_MODULES = {
    "": _BUILD_FACTS,
    "mesh": {
        "create_box create_unit_cube create_point_mesh": (
            "meshes have dimension 1 or 2; use create_rectangle, create_unit_square or "
            "create_sphere"
        ),
        "uniform_refine transfer_meshtag RefinementOption IdentityPartitionerPlaceholder": (
            "use refine(msh, *tags), which returns the finer mesh with its tags"
        ),
        "mark_maximum": "use fem.mark(indicators, fraction)",
        "meshtags_from_entities": "use meshtags with locate_entities, or the tags of io.read_mesh",
        "build_dual_graph": "use msh.topology.connectivity(1, 2)",
        "cell_dim to_string to_type": "use msh.topology.dim, cell_name() or CellType[name]",
        "Geometry Topology create_geometry": "use create_mesh, and its geometry and topology",
    },
    "fem": {
        "VectorFunctionSpace TensorFunctionSpace": 'use functionspace(msh, ("VEM", k, shape))',
        "CoordinateElement FiniteElement ElementMetaData coordinate_element finiteelement": (
            f'{NO_REFERENCE_CELL}; name an element as ("VEM", k), and curve a mesh by its chart'
        ),
        "DofMap create_dofmaps transpose_dofmap": "use V.dofmap",
        "IntegralType compute_integration_domains": "give the MeshTags as subdomain_data",
        "compile_form create_form form_cpp_class mixed_topology_form": NOT_COMPILED,
        "pack_coefficients pack_constants": "assembly reads the present values; leave this out",
        "create_matrix create_sparsity_pattern build_sparsity_pattern": "use fem.petsc's matrices",
        "discrete_curl": _NO_CURL,
        "interpolate_geometry": "give the mesh a chart or a level set",
    },
    "fem.petsc": {
        "NewtonSolverNonlinearProblem": "use NonlinearProblem(F, u, bcs=bcs).solve()",
        "assemble_jacobian assemble_residual": "use NonlinearProblem, whose solver is the SNES",
        "discrete_curl": _NO_CURL,
        "assemble_matrix_block assemble_matrix_nest assemble_vector_block": _BLOCKS,
        "create_matrix_block create_matrix_nest create_vector_block create_vector_nest": _BLOCKS,
        "assemble_vector_nest apply_lifting_nest set_bc_nest": _BLOCKS,
        "cffi_utils ctypes_utils numba_utils": "assemble from UFL with assemble_matrix",
    },
    "io": {
        "gmshio": "use io.gmsh",
        "vtkhdf FidesWriter": "use VTKFile to look at results, and Checkpoint to read them back",
        "distribute_entity_data": "use the tags of read_mesh, or XDMFFile.read_meshtags",
    },
    "io.gmsh": {
        "TopologyDict cell_perm_array extract_geometry extract_topology_and_markers ufl_mesh": (
            "use model_to_mesh"
        )
    },
    "plot": {"create_vtk_mesh": "use vtk_mesh"},
    "geometry": {"*": "use fem.evaluate(u, points, tolerance=...), which finds the nearest cells"},
    "la": {
        "MatrixCSR matrix_csr BlockMode": "use fem.assemble_matrix(a).to_scipy(), or fem.petsc",
        "create_petsc_vector create_petsc_vector_wrap": "use la.vector(map, bs).petsc_vec",
    },
    "la.petsc": {"*": "use fem.petsc.create_vector, fem.petsc.assign or u.x.petsc_vec"},
    "common": _BUILD_FACTS,
    "nls.petsc": {"*": "use fem.petsc.NonlinearProblem(F, u, bcs=bcs).solve()"},
    "graph": {"*": "meshes are partitioned as they are made; use msh.topology.connectivity"},
    "jit": {"*": NOT_COMPILED},
    "cpp": {"*": "there is no C++ layer; use the name in Python, such as msh.h for cpp.mesh.h"},
}


def advise_on_missing_names(
    module: str, deferred: Collection[str] = ()
) -> Callable[[str], ModuleType]:
    """A module's `__getattr__`, whose errors give the advice for the names that it lacks.

    A module must hide its `__getattr__` from type checkers, which would otherwise accept any name.

    Args:
        module: The module's name.
        deferred: The submodules that are imported only when they are first asked for.
    """
    entries = _OF_MODULES[module.partition(".")[2]]
    table = {name: advice for names, advice in entries.items() for name in names.split()}

    def missing(name: str) -> ModuleType:
        if name in deferred:
            return importlib.import_module(f"{module}.{name}")

        advice = table.get(name, table.get("*"))
        if advice is None or name.startswith("_"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        message = f"{module} has no {name}: {advice}."

        # `hasattr` needs an AttributeError, but `from module import name` would drop its message.
        caller = sys._getframe(1)
        if dis.opname[caller.f_code.co_code[caller.f_lasti]] == "IMPORT_FROM":
            raise ImportError(message)
        raise AttributeError(message)

    return missing


class Unavailable:
    """Stands for an attribute that only DOLFINx has. Reading it raises an error with advice.

    :meta private:
    """

    def __init__(self, advice: str) -> None:
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"{owner.__name__}.{name}"

    def __get__(self, instance: object, owner: type) -> "Unavailable":
        if instance is None:
            return self
        raise AttributeError(f"vem-petsc has no {self._name}: {self._advice}.")
