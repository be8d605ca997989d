"""The cost of the Firedrake bridge."""

from functools import partial

from measure import duration, interleaved, mesh_name, require_same, row, table, timed
from problems import laplacian
from products import prepared_product, warmed_up


def bridge(meshes: list[tuple[int, int]]) -> None:
    import tfl_petsc.firedrake as tfd

    table("Mesh", "First `to_function`", "Later `to_function`", "`from_function`", "One product")
    for dim, cells in meshes:
        # Firedrake compiles its kernels once for a user, whatever the mesh.
        tfd.to_function(laplacian(dim, 4).grid.field(0.0))
        product, u, _ = prepared_product(laplacian(dim, cells))
        f, first = timed(partial(tfd.to_function, u))
        require_same(tfd.from_function(f, u.grid).gather(), u.gather(), 0)
        later = interleaved(partial(tfd.to_function, u), partial(tfd.from_function, f, u.grid), warmed_up(product))
        row(mesh_name(dim, cells), *map(duration, (first, *later)))
