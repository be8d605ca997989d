"""Makes "on_boundary" mean every fixed node on a grid's mesh. Other meshes are left alone.

On an extruded mesh Firedrake leaves out the top and the bottom, and a DirichletBC would then silently
pose another problem. It has no hook for this, so its two look-ups are wrapped, and the copy
that `restrict=True` makes.

A domain is kept as a label of the base mesh, which a CheckpointFile stores and distributes. Each vertex
there carries a column of nodes, and has the value k if its column turns free or fixed at layer k.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.assign import Assigner
from firedrake.functionspacedata import FunctionSpaceData
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import AbstractMeshTopology, ExtrudedMeshTopology

from .._arrays import Array
from .._support.petsc import PETSc
from ._mesh_names import belongs_to_a_grid
from ._patch import patch, unexpected_firedrake

WHOLE = "on_boundary"
DOMAIN_LABEL = "tfl_petsc_domain"
Restriction = tuple[PETSc.Section, int]


def complete_on_boundary() -> None:
    patch(FunctionSpaceData, "boundary_nodes", ("self", "V", "sub_domain"), _boundary_nodes)
    parameters = ("self", "nodes_per_entity", "real_tensorproduct", "block_size", "boundary_set")
    patch(AbstractMeshTopology, "create_section", parameters, _create_section)
    patch(Assigner, "_assign_single_mesh", ("self", "lhs_func", "subset", "funcs", "operator"), _assign)


def label_domain(space: WithGeometry, fixed: Array) -> None:
    """`fixed` marks the degrees of freedom of the grid's own space, halo included."""
    topology = space.mesh().topology
    plex = topology.topology_dm
    vertices = np.arange(*plex.getDepthStratum(0))
    turns = np.diff(fixed[_columns(topology, space.global_numbering, vertices)], axis=1, prepend=False)
    plex.createLabel(DOMAIN_LABEL)
    for layer in np.flatnonzero(turns.any(axis=0)):
        plex.getLabel(DOMAIN_LABEL).setStratumIS(layer, _index_set(vertices[turns[:, layer]]))


def _domain_of(topology: AbstractMeshTopology) -> tuple[Array, Array]:
    """The vertices of the base mesh that have a fixed node, and for each of them which nodes are fixed."""
    plex = topology.topology_dm
    start, stop = plex.getDepthStratum(0)
    turns = np.zeros((stop - start, _height(topology)), bool)
    for layer in plex.getLabelIdIS(DOMAIN_LABEL).indices:
        turns[_stratum(plex, DOMAIN_LABEL, layer) - start, layer] = True
    used = np.flatnonzero(turns.any(axis=1))
    return start + used, np.logical_xor.accumulate(turns[used], axis=1)


def _sides_of(topology: AbstractMeshTopology) -> tuple[str, ...]:
    return (WHOLE, "bottom", "top") if isinstance(topology, ExtrudedMeshTopology) else (WHOLE,)


def _height(topology: AbstractMeshTopology) -> int:
    return int(topology.layers) if isinstance(topology, ExtrudedMeshTopology) else 1


def _columns(topology: AbstractMeshTopology, section: PETSc.Section, vertices: Array) -> Array:
    """The numbers of the nodes above each vertex."""
    feet = np.array([section.getOffset(vertex) for vertex in vertices.tolist()], PETSc.IntType)
    return feet[:, None] + np.arange(_height(topology), dtype=PETSc.IntType)


def _stratum(plex: PETSc.DMPlex, label: str, value: int) -> Array:
    return plex.getStratumIS(label, value).indices if plex.getStratumSize(label, value) else np.zeros(0, int)


def _index_set(points: Array) -> PETSc.IS:
    return PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)  # type: ignore[arg-type]


def _require_vertex_values(nodes_per_entity: Any, constant_in_height: bool) -> None:
    on_vertices, *elsewhere = np.ravel(nodes_per_entity)
    if on_vertices != 1 or any(elsewhere) or constant_in_height:
        raise ValueError(
            'on a grid with a domain, "on_boundary" is defined only for CG spaces of degree 1: '
            "for others, use a mesh of the domain with covering_grid"
        )


def _boundary_nodes(original: Callable[..., Array], data: FunctionSpaceData, V: WithGeometry, sub_domain: Any) -> Array:
    topology = V.mesh().topology
    if not (isinstance(sub_domain, str) and sub_domain == WHOLE and belongs_to_a_grid(topology.name)):
        return original(data, V, sub_domain)
    if topology.topology_dm.hasLabel(DOMAIN_LABEL):
        entities = topology.make_dofs_per_plex_entity(V.finat_element.entity_dofs())
        _require_vertex_values(entities, data.real_tensorproduct)
        vertices, fixed = _domain_of(topology)
        found = np.sort(_columns(topology, data.global_numbering, vertices)[fixed])
    else:
        found = np.unique(np.concatenate([original(data, V, side) for side in _sides_of(topology)]))
    if WHOLE in V.boundary_set and np.count_nonzero(found < V.node_set.size) != V.node_set.constrained_size:
        raise unexpected_firedrake('a restricted space leaves out other nodes than those "on_boundary"')
    return found


def _create_section(
    original: Callable[..., Restriction],
    topology: AbstractMeshTopology,
    nodes_per_entity: Any,
    real_tensorproduct: bool = False,
    block_size: int = 1,
    boundary_set: frozenset | None = None,
) -> Restriction:
    """A restricted space finds its boundary here. The number is that of the owned nodes that it leaves out."""

    def without(sides: frozenset | None) -> Restriction:
        return original(topology, nodes_per_entity, real_tensorproduct, block_size, sides)

    if not (boundary_set and WHOLE in boundary_set and belongs_to_a_grid(topology.name)):
        return without(boundary_set)
    plex = topology.topology_dm
    if not plex.hasLabel(DOMAIN_LABEL):
        return without(frozenset((*boundary_set, *_sides_of(topology))))
    _require_vertex_values(nodes_per_entity, real_tensorproduct)
    vertices, fixed = _domain_of(topology)
    if isinstance(topology, ExtrudedMeshTopology):
        return _constrained(plex, without(None)[0], vertices, fixed)
    # Here Firedrake must number the fixed nodes last, which it does for those of this label.
    ends, label = _stratum(plex, "exterior_facets", 1), plex.getLabel("exterior_facets")
    label.setStratumIS(1, _index_set(vertices))
    try:
        return without(boundary_set)
    finally:
        label.setStratumIS(1, _index_set(ends))


def _constrained(plex: PETSc.DMPlex, plain: PETSc.Section, vertices: Array, fixed: Array) -> Restriction:
    section = PETSc.Section().create(comm=plain.getComm())
    section.setChart(*plain.getChart())
    section.setPermutation(plain.getPermutation())
    for vertex in range(*plex.getDepthStratum(0)):
        section.setDof(vertex, plain.getDof(vertex))
    counts = fixed.sum(axis=1)
    for vertex, count in zip(vertices.tolist(), counts.tolist(), strict=True):
        section.setConstraintDof(vertex, count)
    section.setUp()
    for vertex, column in zip(vertices.tolist(), fixed, strict=True):
        section.setConstraintIndices(vertex, np.flatnonzero(column).astype(PETSc.IntType))  # type: ignore[arg-type]
    ghosts = plex.getPointSF().getGraph()[1] if plex.getComm().size > 1 else np.zeros(0, int)
    return section, int(counts[~np.isin(vertices, ghosts)].sum())


def _assign(
    original: Callable[..., None], assigner: Assigner, target: Any, subset: Any, sources: Sequence[Any], operator: Any
) -> None:
    """Between spaces that are restricted differently, Firedrake matches the nodes of the lowest layer only.

    On an extruded mesh such spaces number their nodes alike, so each source can pass for one in the target's space.
    """
    space = target.function_space()
    differ = any(source.function_space().boundary_set != space.boundary_set for source in sources)
    if differ and space.extruded and belongs_to_a_grid(space.mesh().topology.name):
        sources = [SimpleNamespace(dat=source.dat, function_space=target.function_space) for source in sources]
    original(assigner, target, subset, sources, operator)
