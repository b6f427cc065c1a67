"""Names that DOLFINx's scripts call, and that new programs can do without.

The core does not import them. `install` puts each where DOLFINx has it; see docs/porting.md.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from vem_petsc import fem, io, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.spaces.dofmap import DofMap
from vem_petsc.fem.vector import Vector
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.porting import assembly, common, functions, geometry, la, log, meshes, missing, vtx
from vem_petsc.porting.keywords import ignoring


def install(package: ModuleType) -> None:
    """Add DOLFINx's modules, functions, attributes and keywords, and errors for those we lack."""
    for name, module in {"common": common, "geometry": geometry, "la": la, "log": log}.items():
        _add_module(package, name, module)
        vars(package)["__all__"].append(name)
    _add_module(la, "petsc", ModuleType("vem_petsc.la.petsc", "PETSc's side of `la`."))
    vars(package).update(common.FEATURES)
    vars(common).update(common.FEATURES)
    vars(sys.modules["vem_petsc.la.petsc"]).update(
        create_vector_wrap=la.create_vector_wrap, _ghost_update=la.ghost_update
    )

    for module, source in (fem, assembly), (fem, functions), (mesh, meshes), (io, vtx):
        vars(module).update({name: getattr(source, name) for name in source.__all__})
        vars(module)["__all__"] = sorted({*module.__all__, *source.__all__})

    for kind, attributes in _ATTRIBUTES.items():
        for name, value in attributes.items():
            setattr(kind, name, value)

    for problem in petsc.LinearProblem, petsc.NonlinearProblem:
        _ignore(problem, "__init__", "entity_maps", "form_compiler_options")
    for name in "assemble_matrix", "assemble_vector", "apply_lifting":
        _ignore(petsc, name, "constants", "coeffs")
        _ignore(fem, name, "constants", "coeffs")
    _ignore(fem, "assemble_scalar", "constants", "coeffs")
    for name in "model_to_mesh", "read_from_msh":
        _ignore(io.gmsh, name, "partitioner", "dtype", "max_facet_to_cell_links")
    _ignore(fem.Function, "interpolate", "cells1")
    missing.install(package)


_ATTRIBUTES: dict[type, dict[str, Any]] = {
    mesh.Mesh: {"h": meshes.sizes},
    Topology: {
        "cell_name": meshes.cell_name,
        "cell_type": property(meshes.cell_type),
        "create_entity_permutations": lambda topology: None,
    },
    Geometry: {
        "dofmap": property(meshes.geometry_dofmap),
        "dofmaps": property(lambda geometry: [meshes.geometry_dofmap(geometry)]),
    },
    fem.FunctionSpace: {"ufl_function_space": lambda V: V},
    DofMap: {"list": property(functions.dofmap_list)},
    IndexMap: {"global_to_local": la.global_to_local},
    Vector: {"scatter_reverse": la.scatter_reverse},
    fem.Function: {
        "eval": functions.evaluate_in_cells,
        "interpolate_nonmatching": functions.interpolate_nonmatching,
        "dtype": np.dtype(float),
    },
    fem.Constant: {"dtype": np.dtype(float)},
    fem.Form: {"dtype": np.dtype(float)},
}


def _add_module(parent: ModuleType, name: str, module: ModuleType) -> None:
    """Let `import` find a module as `parent.name`, under the parent's public name."""
    setattr(parent, name, module)
    sys.modules[f"{parent.__name__.replace('.porting', '')}.{name}"] = module


def _ignore(owner: Any, name: str, *keywords: str) -> None:
    """Let a function of a module or of a class accept some of DOLFINx's keywords."""
    setattr(owner, name, ignoring(getattr(owner, name), keywords))
