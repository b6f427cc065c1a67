"""The kinds of boundary, each with its flux, and the edges that each of them covers."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from ufl import max_value
from ufl.core.expr import Expr

from vem_petsc import FormError, mesh
from vem_petsc.models.shallow_water.fluxes import Edge, Side
from vem_petsc.models.shallow_water.ground import Ground
from vem_petsc.models.shallow_water.inputs import Data, expression_of, integral, require


class Boundary(abc.ABC):
    """A kind of boundary."""

    @abc.abstractmethod
    def flux(self, inside: Side, ground: Ground, ds: ufl.Measure) -> tuple[Expr, Expr]:
        """The outward fluxes of water and of momentum, on the edges of `ds`; see `fluxes`.

        :meta private:
        """


@dataclass(frozen=True)
class Wall(Boundary):
    """A boundary that reflects the water."""

    def flux(self, inside: Side, ground: Ground, ds: ufl.Measure) -> tuple[Expr, Expr]:
        mirrored = inside._replace(across=-inside.across)
        return ufl.zero(), Edge(inside, mirrored, ground.g).flux().left


@dataclass(frozen=True)
class Outflow(Boundary):
    """A free outflow, as over a brink. Nothing comes back, and a lake beside it drains."""

    def flux(self, inside: Side, ground: Ground, ds: ufl.Measure) -> tuple[Expr, Expr]:
        dry = Side(ufl.zero(), inside.bed, inside.across)
        water, momentum, _ = Edge(inside, dry, ground.g).flux()
        return water, momentum


@dataclass(frozen=True)
class Level(Boundary):
    """A boundary with a sea or a lake, whose surface has a given elevation.

    Args:
        value: The elevation, on the same scale as the bed's. It may depend on the time.
    """

    value: Data

    def flux(self, inside: Side, ground: Ground, ds: ufl.Measure) -> tuple[Expr, Expr]:
        level = expression_of(self.value, "a boundary's level", ground.mesh, 1) - ground.datum
        rise = max_value(level - inside.bed, 0)

        # The outgoing wave carries u + 2c. Water cannot come in faster than its own waves.
        celerity = ufl.sqrt(ground.g * rise)
        across = inside.across + 2 * (ufl.sqrt(ground.g * inside.rise) - celerity)
        outside = Side(rise, inside.bed + rise, max_value(across, -celerity))
        water, momentum, _ = Edge(inside, outside, ground.g).flux()
        return water, momentum


@dataclass(frozen=True)
class Discharge(Boundary):
    """An inflow, which is spread evenly over the length of its edges.

    Args:
        value: The volume that enters in a unit of time. It may depend on the time.
    """

    value: Data

    def flux(self, inside: Side, ground: Ground, ds: ufl.Measure) -> tuple[Expr, Expr]:
        total = expression_of(self.value, "a discharge", ground.mesh, 1)
        require(ufl.ge(total, 0), ds, "a discharge flows in, and must not be negative")
        inflow = total / integral(ground.mesh, 1 * ds) / ground.weight

        # On shallow or dry ground, the water enters at the critical depth.
        critical = (inflow**2 / ground.g) ** (1 / 3)
        rise = max_value(inside.rise, critical)
        carried = inflow**2 / max_value(rise, 1e-300)
        return -inflow, carried + ground.g / 2 * (rise**2 - inside.rise**2)


class Stretch(NamedTuple):
    """A part of the boundary: the user's tag if it has one, its kind, and its measure."""

    tag: int | None
    kind: Boundary
    ds: ufl.Measure


def stretches(
    msh: mesh.Mesh,
    boundaries: Boundary | Mapping[int, Boundary] | None,
    tags: mesh.MeshTags | None,
    degree: int,
) -> list[Stretch]:
    """Divide the boundary by the user's tags. The edges without a listed tag are walls."""
    others: Boundary = Wall()
    if isinstance(boundaries, Mapping):
        by_tag = dict(boundaries)
    else:
        by_tag = {}
        others = others if boundaries is None else boundaries
    for kind in (others, *by_tag.values()):
        if not isinstance(kind, Boundary):
            raise TypeError(
                f"a boundary is Wall(), Outflow(), Level(z) or Discharge(q), and not {kind!r}."
            )

    # Each exterior edge gets the position of its stretch. The untagged stretch comes first.
    edges = mesh.exterior_facet_indices(msh.topology)
    positions = np.zeros(len(edges), np.int32)
    for position, tag in enumerate(by_tag, 1):
        has_tag = _edges_with(tag, tags, msh, edges)
        if msh.comm.allreduce(int(positions[has_tag].any())):
            raise FormError(f"some edges have both the tag {tag} and another listed tag.")
        positions[has_tag] = position

    parts = mesh.meshtags(msh, 1, edges, positions)
    ds = ufl.ds(domain=msh, subdomain_data=parts, degree=degree)
    counts = msh.comm.allreduce(np.bincount(positions, minlength=len(by_tag) + 1))
    listed = [(None, others), *by_tag.items()]
    return [Stretch(tag, kind, ds(i)) for i, (tag, kind) in enumerate(listed) if counts[i] > 0]


def _edges_with(
    tag: int, tags: mesh.MeshTags | None, msh: mesh.Mesh, edges: npt.NDArray[np.int32]
) -> npt.NDArray[np.bool_]:
    """Which of the exterior edges have a tag. It is an error if none has it."""
    if not isinstance(tags, mesh.MeshTags) or tags.topology is not msh.topology or tags.dim != 1:
        raise FormError(
            f"the boundary tag {tag!r} needs facet_tags, the tags of this mesh's edges."
        )

    on_boundary = tags.values[np.isin(tags.indices, edges)]
    known = np.unique(np.concatenate(msh.comm.allgather(np.unique(on_boundary)))).tolist()
    if tag not in known:
        raise FormError(f"no edge of the boundary has the tag {tag!r}; its tags are {known}.")
    return np.isin(edges, tags.find(tag))
