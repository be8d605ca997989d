"""The mesh whose vertices are a grid's nodes. It is extruded in 2D and 3D, which builds far faster."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, wraps
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.functionspacedata import FunctionSpaceData
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._arrays import Array
from .._grid.exterior import ExteriorData
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of
from .._support.checks import instance
from .._support.petsc import PETSc
from ._lattice import Selection, exterior_values, points_at

# On a grid's mesh topology: its vertices outside the domain, halo included, or None without a domain.
OUTSIDE = "_tfl_petsc_outside"
# On a grid: its Attachments.
ATTACHMENTS = "_tfl_petsc_firedrake"


@dataclass
class Attachments:
    """What is built for a grid. The grid carries it, so all ranks build it together and it goes when the grid does."""

    mesh: GridMesh | None = None
    # For each of the user's meshes: its coordinates, and the interpolations that were made for them.
    maps: WeakKeyDictionary[MeshGeometry, tuple[Array, dict]] = field(default_factory=WeakKeyDictionary)


def attached_to(grid: Grid) -> Attachments:
    if not hasattr(grid, ATTACHMENTS):
        setattr(grid, ATTACHMENTS, Attachments())
    return getattr(grid, ATTACHMENTS)


def grid_mesh(grid: Grid) -> GridMesh:
    """Collective."""
    attached = attached_to(instance("grid", grid, Grid))
    if attached.mesh is None or attached.mesh.has_moved():
        with stop_annotating():
            attached.mesh = GridMesh(nodes_of(grid))
    return attached.mesh


def own_mesh(grid: Grid, space: WithGeometry) -> GridMesh | None:
    """Collective. The grid's mesh if `space` is the grid's own space; this never builds one."""
    built = attached_to(grid).mesh
    return built if built is not None and built.carries(space) and not built.has_moved() else None


class GridMesh:
    """Collective. `indices` and `selection` list this rank's degrees of freedom of `space`, in order."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.mesh = _box_mesh(nodes)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        dim = len(nodes.box)
        points = self.mesh.coordinates.dat.data.reshape(-1, dim)
        self.indices = (np.rint(points / nodes.spacing[::-1]).T[::-1] - 1).astype(PETSc.IntType, order="C")
        points[...] = points_at(nodes, self.indices).T
        self._version = self.mesh.coordinates.dat.dat_version
        self.selection = Selection(nodes, self.indices)
        outside = None
        if nodes.inside is not None:
            marks = fd.Function(self.space)
            marks.dat.data[self.selection.fixed] = 1
            outside = np.flatnonzero(marks.dat.data_ro_with_halos).astype(PETSc.IntType)
        setattr(self.mesh.topology, OUTSIDE, outside)

    def carries(self, space: WithGeometry) -> bool:
        return space.mesh() is self.mesh and space.ufl_element() == self.space.ufl_element() and not space.boundary_set

    def has_moved(self) -> bool:
        """Collective. Whether the user has changed the coordinates, so that they are not the grid's."""
        dat, moved = self.mesh.coordinates.dat, False
        if dat.dat_version != self._version:
            points = dat.data_ro.reshape(-1, len(self.indices))
            moved = not np.array_equal(points.T, points_at(self.nodes, self.indices))
            self._version = None if moved else dat.dat_version
        return self.nodes.comm.allreduce(moved, MPI.LOR)

    def exterior_at_fixed_nodes(self, exterior: ExteriorData) -> Array | float:
        """Collective."""
        return exterior_values(self.nodes, exterior, points_at(self.nodes, self.indices[:, self.selection.fixed]))

    @cached_property
    def fixed_count(self) -> int:
        """Collective."""
        return self.nodes.comm.allreduce(len(self.selection.fixed))


def _box_mesh(nodes: Nodes) -> MeshGeometry:
    """Cells of the grid's spacing, from the origin."""
    cells, spacing = [length + 1 for length in nodes.layout.shape[::-1]], nodes.spacing[::-1]
    sides = [count * h for count, h in zip(cells, spacing, strict=True)]
    # The final mesh has the default name, so that CheckpointFile.load_mesh() needs no argument.
    name = fd.DEFAULT_MESH_NAME
    options = {"comm": nodes.comm, "distribution_parameters": {"partitioner_type": "simple"}}
    if len(cells) == 1:
        return fd.IntervalMesh(cells[0], sides[0], name=name, **options)
    if len(cells) == 2:
        base = fd.IntervalMesh(cells[0], sides[0], name=f"{name}_base", **options)
    else:
        base = fd.RectangleMesh(*cells[:2], *sides[:2], quadrilateral=True, name=f"{name}_base", **options)
    return fd.ExtrudedMesh(base, cells[-1], layer_height=spacing[-1], name=name)


def _complete_on_boundary() -> None:
    """Make "on_boundary" mean the whole boundary on the grids' meshes. Other meshes are left alone.

    On an extruded mesh Firedrake leaves out the top and the bottom, and a DirichletBC would then
    silently pose another problem. It has no hook for this, so its one look-up is wrapped.
    """
    original = FunctionSpaceData.boundary_nodes

    @wraps(original)
    def boundary_nodes(self: FunctionSpaceData, space: WithGeometry, sub_domain: object) -> Array:
        found, topology = original(self, space, sub_domain), space.mesh().topology
        if not (isinstance(sub_domain, str) and sub_domain == "on_boundary" and hasattr(topology, OUTSIDE)):
            return found
        parts = [found, *(original(self, space, end) for end in ("bottom", "top") if space.extruded)]
        outside = getattr(topology, OUTSIDE)
        if outside is not None:
            vertices = space.mesh().ufl_cell().num_vertices
            element = space.finat_element
            element = getattr(element, "base_element", element)
            if space.boundary_set or element.is_dg() or element.space_dimension() != vertices:
                raise ValueError(
                    'on a grid with a domain, "on_boundary" is defined only for unrestricted CG spaces of degree 1'
                )
            parts.append(outside)
        return np.unique(np.concatenate(parts))

    FunctionSpaceData.boundary_nodes = boundary_nodes


_complete_on_boundary()
