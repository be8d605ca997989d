"""Which of a user's meshes and spaces a grid can cover."""

from __future__ import annotations

from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from .._arrays import Array

# The variants of Lagrange elements whose degrees of freedom are values at points.
POINT_VARIANTS = (None, "spectral", "equispaced", "gll")
HIGHEST_DEGREE = 6


def _scalar_element(element: Any) -> Any:
    is_copies = isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement)
    return element.sub_elements[0] if is_copies else element


def _is_lagrange(element: Any) -> bool:
    if isinstance(element, finat.ufl.TensorProductElement):
        return all(map(_is_lagrange, element.factor_elements))
    return (
        isinstance(element, finat.ufl.FiniteElement)
        and element.family() in ("Lagrange", "Q")
        and element.variant() in POINT_VARIANTS
        and element.degree() <= HIGHEST_DEGREE
    )


def _require_coverable(mesh: MeshGeometry) -> None:
    if mesh.topological_dimension != mesh.geometric_dimension:
        raise ValueError(
            f"the mesh is a manifold, of dimension {mesh.topological_dimension} in {mesh.geometric_dimension}: "
            "the operator needs a mesh that fills a region of its space"
        )
    if not _is_lagrange(_scalar_element(mesh.coordinates.ufl_element())):
        raise ValueError(
            "the mesh is periodic, or has other coordinates that are not in a CG space: "
            "the operator needs a region with an outside"
        )
    if mesh.variable_layers:
        raise ValueError("the mesh is extruded with variable layers, which a grid cannot cover: use a plain mesh")


def _checked(V: Any) -> WithGeometry:
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a Firedrake function space, got {type(V).__name__}")
    return V


def scalar_space(V: WithGeometry) -> WithGeometry:
    """Collective. The unrestricted space of one component of V."""
    if len(_checked(V)) > 1:
        raise ValueError("the operator acts on one component of a mixed space at a time")
    V = V[0]
    element = _scalar_element(V.ufl_element())
    if not _is_lagrange(element):
        raise ValueError(
            f"the operator needs a continuous Lagrange space (CG or Q, of degree up to {HIGHEST_DEGREE}, "
            f"with values at points), but the element is {element.family()}: {element}"
        )
    _require_coverable(V.mesh())
    return fd.FunctionSpace(V.mesh(), element)


def scalar_spaces(V: WithGeometry) -> list[WithGeometry]:
    """Collective. Those of the components of V that the operator can act on; one at least."""
    usable = [part for part in _checked(V) if _is_lagrange(_scalar_element(part.ufl_element()))]
    if any(part.mesh() is not usable[0].mesh() for part in usable):
        raise ValueError("V has components on several meshes: pass the one that the operator acts on, as V.sub(i)")
    return [scalar_space(part) for part in usable or [V[0]]]


def boundary_nodes(space: WithGeometry) -> Array:
    """Collective. Those that this rank owns. On an extruded mesh, "on_boundary" means only the sides."""
    names = ("on_boundary", "bottom", "top") if space.extruded else ("on_boundary",)
    nodes = np.unique(np.concatenate([space.boundary_nodes(name) for name in names]))
    return nodes[nodes < space.dof_dset.size]


def degree_of(space: WithGeometry) -> int:
    """The highest along any axis."""
    return int(np.max(space.ufl_element().degree()))
