"""The mesh whose vertices are a grid's nodes. It is extruded in 2D and 3D, which builds far faster."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._arrays import Array
from .._grid.exterior import ExteriorData
from .._grid.grid import Grid
from .._grid.nodes import Nodes, nodes_of
from .._support.checks import instance
from .._support.collective import failing_together
from .._support.petsc import PETSc
from ._lattice import Selection, exterior_values, points_at
from ._mesh_names import belongs_to_a_grid, lend_default_name, mesh_name, with_named_topology
from ._on_boundary import complete_on_boundary, label_domain
from ._patch import unexpected_firedrake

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


def notice(mesh: MeshGeometry) -> None:
    """A grid's mesh that was read from a file counts as a use of the grid's own space."""
    if belongs_to_a_grid(mesh.topology.name):
        _patch_firedrake()


def _patch_firedrake() -> None:
    complete_on_boundary()
    lend_default_name()


class GridMesh:
    """Collective. `indices` and `selection` list this rank's degrees of freedom of `space`, in order."""

    def __init__(self, nodes: Nodes) -> None:
        _patch_firedrake()
        self.nodes = nodes
        self.mesh = _box_mesh(nodes)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        dim = len(nodes.box)
        points = self.mesh.coordinates.dat.data.reshape(-1, dim)
        self.indices = (np.rint(points / nodes.spacing[::-1]).T[::-1] - 1).astype(PETSc.IntType, order="C")
        points[...] = points_at(nodes, self.indices).T
        self._version = self.mesh.coordinates.dat.dat_version
        self.selection = Selection(nodes, self.indices)
        if nodes.inside is not None:
            marks = fd.Function(self.space)
            marks.dat.data[self.selection.fixed] = 1
            label_domain(self.space, marks.dat.data_ro_with_halos > 0)
        found = fd.DirichletBC(self.space, 0.0, "on_boundary").nodes
        with failing_together(nodes.comm):
            if not np.array_equal(found[found < self.selection.size], self.selection.fixed):
                raise unexpected_firedrake('"on_boundary" cannot be made to mean the whole boundary')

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
    name = mesh_name(nodes)
    options = {"comm": nodes.comm, "distribution_parameters": {"partitioner_type": "simple"}}
    if len(cells) == 1:
        return with_named_topology(fd.IntervalMesh(cells[0], sides[0], name=name, **options))
    if len(cells) == 2:
        base = fd.IntervalMesh(cells[0], sides[0], name=f"{name}_base", **options)
    else:
        base = fd.RectangleMesh(*cells[:2], *sides[:2], quadrilateral=True, name=f"{name}_base", **options)
    return fd.ExtrudedMesh(with_named_topology(base), cells[-1], layer_height=spacing[-1], name=name)
