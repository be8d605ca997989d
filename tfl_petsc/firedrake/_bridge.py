"""Fields to Functions, and back."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, ExteriorLike, as_exterior
from .._grid.field import Field, filled_outside
from .._grid.grid import Grid
from .._grid.nodes import nodes_of
from .._support.checks import instance, is_number, real_number, require_finite
from .._support.collective import failing_together, require_agreement
from .._support.petsc import same_ranks
from ._interpolation import FromSpace, ToSpace, cached_map
from ._lattice import Selection, extremes, lattice_size, rounding_of
from ._mesh import GridMesh, grid_mesh, own_mesh

# On a Function from `to_function`: the varying exterior data, which its values alone cannot give back.
EXTERIOR = "_tfl_petsc_exterior"


def function_space(grid: Grid) -> WithGeometry:
    """The grid's own space: CG1 on a mesh whose vertices are the grid's nodes and its boundary. Collective.

    It is built once for a grid. On it, "on_boundary" is every node that is not an unknown: the
    whole boundary of the box, and the nodes outside a domain.
    """
    return grid_mesh(grid).space


def dirichlet_bc(grid: Grid, exterior: ExteriorLike = 0.0) -> fd.DirichletBC:
    """The DirichletBC that gives the exterior data to the boundary and to nodes outside the domain. Collective."""
    values = to_function(instance("grid", grid, Grid).field(0.0, exterior))
    return fd.DirichletBC(values.function_space(), values, "on_boundary")


def to_function(
    u: Field, V: WithGeometry | None = None, *, name: str | None = None, outside: float | None = None
) -> fd.Function:
    """A new Firedrake Function with the values of a Field. Collective.

    Args:
        u: the field.
        V: a scalar CG or DG space on any mesh, to interpolate into. By default the grid's own
            space, where the values are copied and the boundary nodes get the exterior data.
        name: the Function's name.
        outside: the value at nodes of V outside the grid's box; it may be NaN. By default they get
            the field's exterior data, which is what the field is there.
    """
    grid = instance("u", u, Field).grid
    with failing_together(grid.comm):
        if V is not None:
            require_compatible("V", V, grid)
        if name is not None:
            instance("name", name, str)
        if outside is not None and not is_number(outside):
            raise TypeError(f"outside must be a real number, got {outside!r}")
    mesh = grid_mesh(grid) if V is None else own_mesh(grid, V)
    if mesh is not None:
        return function_on(mesh, u, name)
    interpolation = cached_map(grid, V, ToSpace)
    with stop_annotating():
        result = fd.Function(V, name=name)
    interpolation.apply(u, outside, result.dat.data)
    return result


def function_on(mesh: GridMesh, u: Field, name: str | None) -> fd.Function:
    with stop_annotating():
        result = fd.Function(mesh.space, name=name)
    mesh.selection.values_of(u, result.dat.data)
    if isinstance(u.exterior, Exterior):
        setattr(result, EXTERIOR, u.exterior)
    return result


def from_function(
    f: fd.Function, grid: Grid, *, exterior: ExteriorLike | None = None, outside: float | None = None
) -> Field:
    """A new Field with the values of a scalar Function at the grid's nodes. Collective.

    On the grid's own space this is the exact inverse of `to_function`.

    Args:
        f: the Function, on any mesh.
        grid: the grid.
        exterior: the field's exterior data. By default, the value that f has on the whole boundary
            and outside the domain. If it has no one value there, zero, as for `Grid.field`.
        outside: the value at nodes that the mesh of f does not cover. Without it, an unknown that
            is not covered is an error.
    """
    nodes = nodes_of(instance("grid", grid, Grid))
    with failing_together(grid.comm):
        require_compatible("f", instance("f", f, fd.Function).function_space(), grid)
        given = None if exterior is None else as_exterior(exterior)
        outside = None if outside is None else real_number("outside", outside)
    require_agreement(grid.comm, exterior="a function" if isinstance(given, Exterior) else given, outside=outside)
    vec, mesh = nodes.new_vec(), own_mesh(grid, f.function_space())
    if mesh is not None:
        selection, values = mesh.selection, f.dat.data_ro
    else:
        evaluation = cached_map(grid, f.function_space(), FromSpace)
        if evaluation.missing and outside is None:
            raise ValueError(
                f"{evaluation.missing} of the grid's nodes lie outside the mesh of f: say what they hold with outside="
            )
        selection, values = evaluation.selection, evaluation.values(f)
        vec.set(outside or 0.0)
    selection.push(values, vec)
    with failing_together(grid.comm):
        require_finite("f", nodes.read(vec), nodes.inside)
    if given is None and mesh is not None:
        given = _remembered_exterior(mesh, f)
    if given is None:
        given = _constant_exterior(selection, values, outside)
    return filled_outside(Field(grid, vec, given))


def _remembered_exterior(mesh: GridMesh, f: fd.Function) -> ExteriorData | None:
    exterior = getattr(f, EXTERIOR, None)
    if exterior is None:
        return None
    values = f.dat.data_ro
    change = np.abs(values[mesh.selection.fixed] - mesh.exterior_at_fixed_nodes(exterior))
    return exterior if extremes(mesh.nodes.comm, change)[1] <= rounding_of(mesh.nodes.comm, values) else None


def _constant_exterior(selection: Selection, values: Array, outside: float | None) -> float:
    comm, fixed = selection.nodes.comm, values[selection.fixed]
    if outside is not None and comm.allreduce(selection.size) < lattice_size(selection.nodes):
        fixed = np.append(fixed, outside)
    least, greatest = extremes(comm, fixed)
    if least == greatest and np.isfinite(least):
        return least
    rounding = rounding_of(comm, values)
    constant = 0 <= greatest - least <= rounding < min(abs(least), abs(greatest))
    return (least + greatest) / 2 if constant else 0.0


def require_compatible(name: str, space: object, grid: Grid) -> None:
    """Local."""
    if not isinstance(space, WithGeometry):
        raise TypeError(f"{name} must be a Firedrake function space, got {type(space).__name__}")
    if len(space) > 1 or space.value_shape != () or isinstance(space.ufl_element(), fd.MixedElement):
        raise ValueError(f"{name} must be scalar, but has shape {space.value_shape}: take one component with sub()")
    if space.component is not None:
        raise ValueError(f"{name} is a component of a vector space: interpolate it into a scalar space first")
    dim = space.mesh().geometric_dimension
    if dim != grid.dim:
        raise ValueError(f"{name} is on a mesh of dimension {dim}, but the grid has dimension {grid.dim}")
    if not same_ranks(space.comm, grid.comm):
        raise ValueError(
            f"{name} is on another communicator ({space.comm.size} rank(s)) than the grid ({grid.comm.size}): "
            "build its mesh with comm=grid.comm"
        )
