"""The names of the grids' meshes. A CheckpointFile tells meshes apart by name, and gives back little else."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from typing import Any

import firedrake as fd
import h5py
from firedrake.mesh import MeshGeometry

from .._grid.nodes import Nodes
from ._patch import patch, unexpected_firedrake

# A user's extrusion of a grid's interval mesh has no "_base" in it.
TOPOLOGY = re.compile(r"(grid_[\dx]+_[0-9a-f]{16})(_topology|_base_topology_extruded)")
FILE_METHODS = (
    "_get_mesh_name_topology_name_map",
    "_set_mesh_name_topology_name_map",
    "_path_to_mesh",
    "_path_to_mixed_mesh",
    "_path_to_mixed_function_spaces",
)


def mesh_name(nodes: Nodes) -> str:
    """It follows from the nodes and the domain alone."""
    cells = "x".join(str(length + 1) for length in nodes.shape)
    geometry = [float(number + 0.0).hex() for number in (*(lower for lower, _ in nodes.bounds), *nodes.spacing)]
    return f"grid_{cells}_{hashlib.sha256(repr((geometry, nodes.domain_digest)).encode()).hexdigest()[:16]}"


def with_named_topology(mesh: MeshGeometry) -> MeshGeometry:
    """Firedrake leaves the topologies of its boxes with the name that PETSc gives them."""
    mesh.topology.name = f"{mesh.name}_topology"
    mesh.topology_dm.setName(mesh.topology.name)
    return mesh


def belongs_to_a_grid(topology_name: str) -> bool:
    return bool(TOPOLOGY.fullmatch(topology_name))


def lend_default_name() -> None:
    """From now on the first grid's mesh in a file also has the default name, unless another mesh needs it.

    That is what `load_mesh()` asks for. The second name is in the file, so it needs no help from the reader.
    """
    for name in FILE_METHODS:
        if not hasattr(fd.CheckpointFile, name):
            raise unexpected_firedrake(f"there is no CheckpointFile.{name}")
    patch(fd.CheckpointFile, "save_mesh", ("self", "mesh", "distribution_name", "permutation_name"), _save_mesh)
    patch(fd.CheckpointFile, "save_function", ("self", "f", "idx", "name", "timestepping_info"), _save_function)


def _save_function(
    original: Callable[..., None], file: fd.CheckpointFile, f: fd.Function, *arguments: Any, **options: Any
) -> None:
    """Part of a mixed Function is written under its mesh's name before the mesh is."""
    _clear_name(file, f.function_space().mesh().unique())
    original(file, f, *arguments, **options)


def _save_mesh(
    original: Callable[..., None], file: fd.CheckpointFile, mesh: MeshGeometry, *arguments: Any, **options: Any
) -> None:
    default, name, topology = fd.DEFAULT_MESH_NAME, mesh.unique().name, mesh.unique().topology.name
    _clear_name(file, mesh.unique())
    original(file, mesh, *arguments, **options)
    topologies = file._get_mesh_name_topology_name_map()
    if default not in topologies and name == _own_name(topology):
        file.require_group(file._path_to_mixed_function_spaces(name))
        for link, target in zip(_places(file, topology, default), _places(file, topology, name), strict=True):
            file.h5pyfile[link] = h5py.SoftLink(f"/{target}")
        file._set_mesh_name_topology_name_map({**topologies, default: topology})


def _clear_name(file: fd.CheckpointFile, mesh: MeshGeometry) -> None:
    """Take the mesh's name back from a grid that has borrowed it. Firedrake would replace any other holder."""
    topologies = file._get_mesh_name_topology_name_map()
    holder = topologies.pop(mesh.name, mesh.topology.name)
    if holder == mesh.topology.name:
        return
    places = _places(file, holder, mesh.name)
    if isinstance(file.h5pyfile.get(places[0], getlink=True), h5py.SoftLink):
        for link in places:
            del file.h5pyfile[link]
        file._set_mesh_name_topology_name_map(topologies)
    elif belongs_to_a_grid(holder) or belongs_to_a_grid(mesh.topology.name):
        raise ValueError(
            f"{file.filename} has another mesh named {mesh.name!r}, which would be lost: set mesh.name to a new name"
        )


def _own_name(topology: str) -> str | None:
    match = TOPOLOGY.fullmatch(topology)
    return match[1] if match else None


def _places(file: fd.CheckpointFile, topology: str, name: str) -> tuple[str, str]:
    """The groups of a mesh with its functions, and of its mixed functions."""
    return file._path_to_mesh(topology, name), file._path_to_mixed_mesh(name)
