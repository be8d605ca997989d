"""What interpolation to and from a user's space both need: its points, and a place to keep their maps."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._arrays import Array
from .._grid.grid import Grid
from ._mesh import attached_to

Map = TypeVar("Map")


def cached_map(grid: Grid, space: WithGeometry, build: Callable[[Grid, WithGeometry], Map]) -> Map:
    """Collective. A map lasts while both the grid and the mesh do, and the mesh stays where it is.

    An entry vanishes only once no rank can ask for it, so the collector's timing does not matter.
    Maps must not refer to the mesh.
    """
    mesh = space.mesh()
    by_mesh = attached_to(grid).maps
    # The values, not their version: writing through an array kept from earlier changes no version.
    coordinates = mesh.coordinates.dat.data_ro
    unmoved = mesh in by_mesh and np.array_equal(by_mesh[mesh][0], coordinates)
    if not grid.comm.allreduce(unmoved, MPI.LAND):
        by_mesh[mesh] = coordinates.copy(), {}
        # Asking for write access makes Firedrake renew its halo and its search tree as well.
        mesh.coordinates.dat.data  # noqa: B018
    maps, key = by_mesh[mesh][1], (build, space.ufl_element(), space.boundary_set)
    if key not in maps:
        with stop_annotating():
            maps[key] = build(grid, space)
    return maps[key]


def nodal_points(space: WithGeometry) -> Array | None:
    """Collective. Where this rank's degrees of freedom are, or None if they are not values at points."""
    if space.ufl_element().family() == "Real":
        return None
    mesh = space.mesh()
    dim, x = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
    # One kernel serves for 1, the coordinates, and a wave that only evaluation at points reproduces.
    weights, waves = fd.Constant(np.zeros(dim + 2)), fd.Constant(np.zeros(dim))
    probe = fd.dot(weights, fd.as_vector([1, *x, fd.cos(fd.dot(waves, x))]))

    def values(term: int) -> Array:
        weights.assign(np.eye(dim + 2)[term])
        return fd.Function(space).interpolate(probe).dat.data_ro.copy()

    try:
        ones, *coordinates = (values(term) for term in range(dim + 1))
    except NotImplementedError:
        return None
    points = np.array(coordinates)
    reach = mesh.comm.allreduce(float(np.abs(points).max(initial=0)), MPI.MAX) or 1.0
    wave = np.sqrt(np.arange(2, dim + 2)) * 1e3 / reach
    waves.assign(wave)
    at_points = np.allclose(values(dim + 1), np.cos(wave @ points), rtol=0, atol=1e-8) and np.allclose(ones, 1)
    return points if mesh.comm.allreduce(bool(at_points), MPI.LAND) else None
