"""Fields to Functions, and back."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import annotate_tape, stop_annotating

from .._arrays import Array
from .._grid.exterior import Exterior, ExteriorData, ExteriorLike, as_exterior
from .._grid.field import Field, filled_outside
from .._grid.grid import Grid
from .._grid.nodal import stored
from .._grid.nodes import nodes_of
from .._support.checks import instance, is_number, real_array, real_number, require_finite
from .._support.collective import failing_together, require_agreement
from .._support.petsc import same_ranks
from ._covering import mesh_of, space_of
from ._from_space import FromNodes, MapToGrid, map_to_grid
from ._interpolation import cached_map
from ._lattice import exterior_values, extremes, rounding_of
from ._mesh import GridMesh, grid_mesh, notice, own_mesh
from ._recorder import follow_the_tape
from ._tape import Affine, Held, behind_exterior, on_tape, record, taped_field, untaped, vec_of
from ._to_space import ToNodes, ToSpace

# On a Function from `to_function`: the varying exterior data, which its values alone cannot give back.
EXTERIOR = "_tfl_petsc_exterior"
GUESSED_EXTERIOR = (
    "from_function read a Field's exterior data off a Function that depends on the control. The tape holds them "
    "fixed, so if they change with the control, that part of the gradient is dropped. Pass exterior= to from_function."
)
MOVING_MESH = "the mesh of a Function depends on the control, but its interpolation to or from a grid is held fixed."

follow_the_tape()


def function_space(grid: Grid) -> WithGeometry:
    """The grid's own space: CG1 on a mesh whose vertices are the grid's nodes and its boundary. Collective.

    It is built once for a grid. On it, "on_boundary" is every node that is not an unknown: the
    whole boundary of the box, and the nodes outside a domain. For a grid from `covering_grid`, it
    is the scalar space that the grid covers.
    """
    covered = space_of(instance("grid", grid, Grid))
    return grid_mesh(grid).space if covered is None else covered


def dirichlet_bc(grid: Grid, exterior: ExteriorLike | ufl.core.expr.Expr = 0.0) -> fd.DirichletBC:
    """The DirichletBC that gives the exterior data to the boundary and to nodes outside the domain. Collective.

    A function is sampled now. A UFL expression follows its Constants.
    """
    space = function_space(grid)
    values = exterior if isinstance(exterior, ufl.core.expr.Expr) else to_function(grid.field(0.0, exterior))
    users_extrusion = mesh_of(grid) is not None and space.extruded
    return fd.DirichletBC(space, values, ("on_boundary", "bottom", "top") if users_extrusion else "on_boundary")


def to_function(
    u: Field, V: WithGeometry | None = None, *, name: str | None = None, outside: float | None = None
) -> fd.Function:
    """A new Firedrake Function with the values of a Field. Collective, and taped.

    Args:
        u: the field.
        V: a scalar CG or DG space on any mesh, to interpolate into. By default
            `function_space(grid)`, whose boundary nodes get the exterior data.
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
        outside = None if outside is None else float(real_array("outside", outside))
    space = function_space(grid) if V is None else V
    notice(space.mesh())
    mesh, source, field = own_mesh(grid, space), on_tape(u), untaped(u)
    mapping = cached_map(grid, space, ToSpace) if mesh is None else ToNodes(mesh.selection)
    with stop_annotating():
        result = fd.Function(space, name=name)
    mapping.apply(field, outside, result.dat.data)
    if isinstance(u.exterior, Exterior) and (mesh is not None or space.mesh() is mesh_of(grid)):
        setattr(result, EXTERIOR, u.exterior)
    if source is not None:
        step = _step_to_function(mapping, field, outside, len(result.dat.data_ro))
        record(result, step, [source], grid.comm, behind_exterior(u) | _held_mesh(space, mesh))
    return result


def _step_to_function(mapping: ToNodes, field: Field, outside: float | None, size: int) -> Affine:
    nodes, offset = nodes_of(field.grid), np.zeros(size)
    mapping.apply(Field(field.grid, vec_of(nodes, 0.0), field.exterior), outside, offset)

    def transposed(weights: Array) -> Array:
        vec = vec_of(nodes, 0.0)
        mapping.add_transposed(weights, vec)
        return nodes.read(vec).copy()

    return Affine(lambda values: mapping.linear(vec_of(nodes, values)), transposed, offset)


def _held_mesh(space: WithGeometry, own: GridMesh | None) -> frozenset[Held]:
    return frozenset([Held(space.mesh().block_variable, MOVING_MESH)] if own is None else [])


def from_function(
    f: fd.Function, grid: Grid, *, exterior: ExteriorLike | None = None, outside: float | None = None
) -> Field:
    """A new Field with the values of a scalar Function at the grid's nodes. Collective, and taped.

    On the grid's own space this is the exact inverse of `to_function`. From the mesh of a covering
    grid, a node gets the mean of f over the part of the mesh within half a spacing of it.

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
    notice(f.function_space().mesh())
    if f.ufl_element().family() == "Real":
        # Its Vec is empty on all ranks but one.
        f = fd.Function(fd.FunctionSpace(f.function_space().mesh(), "CG", 1)).interpolate(f)
    space, values = f.function_space(), f.dat.data_ro
    mesh = own_mesh(grid, space)
    mapping = cached_map(grid, space, map_to_grid) if mesh is None else FromNodes(mesh.selection)
    if mapping.missing and outside is None:
        raise ValueError(
            f"{mapping.missing} of the grid's nodes lie outside the mesh of f: say what they hold with outside="
        )
    vec = vec_of(nodes, outside or 0.0)
    mapping.apply(values, vec)
    with failing_together(grid.comm):
        require_finite("f", nodes.read(vec), nodes.inside)
    if given is None and hasattr(f, EXTERIOR):
        given = _remembered_exterior(grid, f, mesh)
    result = filled_outside(Field(grid, vec, mapping.exterior(values, outside) if given is None else given))
    if not annotate_tape():
        return result
    field = taped_field(result, _step_from_function(mapping, result), [f], _held_mesh(space, mesh))
    if exterior is None:
        # Only now, since a part of a mixed Function gets a new variable each time that it is used.
        field.behind_exterior = frozenset([Held(f.block_variable, GUESSED_EXTERIOR)])
    return field


def _step_from_function(mapping: MapToGrid, result: Field) -> Affine:
    nodes = nodes_of(result.grid)
    taken = nodes.in_domain(nodes.box) & mapping.covered

    def linear(values: Array) -> Array:
        vec = vec_of(nodes, 0.0)
        mapping.apply(values, vec)
        return np.where(taken, nodes.read(vec), 0.0)

    def transposed(weights: Array) -> Array:
        return mapping.transposed(vec_of(nodes, np.where(taken, weights, 0.0)))

    return Affine(linear, transposed, 0.0 if taken.all() else np.where(taken, 0.0, stored(result)))


def _remembered_exterior(grid: Grid, f: fd.Function, mesh: GridMesh | None) -> ExteriorData | None:
    """The data that `to_function` gave f, if its boundary still holds them."""
    exterior, values = getattr(f, EXTERIOR), f.dat.data_ro
    if mesh is not None:
        change = values[mesh.selection.fixed] - mesh.exterior_at_fixed_nodes(exterior)
    elif f.function_space().mesh() is mesh_of(grid):
        mapping = cached_map(grid, f.function_space(), ToSpace)
        change = values[mapping.on_boundary] - exterior_values(nodes_of(grid), exterior, mapping.boundary_points)
    else:
        return None
    return exterior if extremes(grid.comm, np.abs(change))[1] <= rounding_of(grid.comm, values) else None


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
