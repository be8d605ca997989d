"""Small meshes as users bring them, and the calls that the tests on them share."""

import numpy as np
from mpi4py import MPI

import tfl_petsc.firedrake as tfd

# isort: split
import firedrake as fd


def moved(mesh, move):
    points = mesh.coordinates.dat.data
    points[...] = move(points.reshape(-1, mesh.geometric_dimension)).reshape(points.shape)
    return mesh


def bent(points):
    return points + 0.08 * np.sin(3 * points[:, ::-1] + points)


def curved_disc(comm):
    mesh = fd.UnitDiskMesh(1, comm=comm)
    return moved(fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates)), bent)


def frame(comm):
    """Triangles on (0, 3)^2, with the hole (1, 2)^2."""
    corners = [
        (4 * i + j, 4 * i + j + 4, 4 * i + j + 5, 4 * i + j + 1) for i, j in np.ndindex(3, 3) if (i, j) != (1, 1)
    ]
    cells = [cell for a, b, c, d in corners for cell in ((a, b, c), (a, c, d))]
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, cells, np.array(list(np.ndindex(4, 4)), float), comm), comm=comm)


MESHES = {
    "intervals": lambda comm: moved(fd.UnitIntervalMesh(7, comm=comm), bent),
    "two intervals": lambda comm: fd.UnitIntervalMesh(2, comm=comm),
    "two triangles": lambda comm: fd.UnitSquareMesh(1, 1, comm=comm),
    "disc": lambda comm: fd.UnitDiskMesh(2, comm=comm),
    "frame": frame,
    "curved disc": curved_disc,
    "quadrilaterals": lambda comm: moved(fd.UnitSquareMesh(4, 3, quadrilateral=True, comm=comm), bent),
    "tetrahedra": lambda comm: moved(fd.UnitCubeMesh(3, 2, 2, comm=comm), bent),
    "hexahedra": lambda comm: moved(fd.UnitCubeMesh(3, 2, 2, hexahedral=True, comm=comm), bent),
    "extruded": lambda comm: fd.ExtrudedMesh(fd.UnitSquareMesh(3, 2, quadrilateral=True, comm=comm), 2),
    "prisms": lambda comm: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, comm=comm), 2),
}


def space_on(name, degree, comm=MPI.COMM_WORLD):
    return fd.FunctionSpace(MESHES[name](comm), "CG", degree)


def nodal(V, function):
    """The interpolant of a function of NumPy arrays, which needs nothing compiled for each function."""
    points = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(V.mesh().coordinates)
    result = fd.Function(V)
    result.dat.data[:] = function(*points.dat.data_ro.reshape(-1, V.mesh().geometric_dimension).T)
    return result


def paired(L, u, v):
    """The integral of v L(u)."""
    return fd.assemble(L(u) * v * fd.dx)


def solved(F, u, conditions, **changes):
    """The iterations of each Newton step."""
    problem = fd.NonlinearVariationalProblem(F, u, conditions)
    solver, counts = fd.NonlinearVariationalSolver(problem, solver_parameters=tfd.solver_parameters() | changes), []
    solver.snes.setMonitor(lambda snes, step, norm: counts.append(snes.ksp.its) if step else None)
    solver.solve()
    return counts
