"""Between a Layout and PETSc's DMDA."""

from __future__ import annotations

import itertools

import numpy as np

from .._support.garbage import release_within, remember_communicator
from .._support.petsc import PETSc, as_communicator
from .._transforms.layout import Layout


def create_dmda(layout: Layout) -> PETSc.DMDA | None:
    """Collective. None if some rank would own no node, which a DMDA does not allow."""
    if any(parts > length for parts, length in zip(layout.parts, layout.shape, strict=True)):
        return None
    da = PETSc.DMDA().create(
        sizes=layout.shape[::-1],
        proc_sizes=layout.parts[::-1],
        ownership_ranges=[np.diff(cuts).tolist() for cuts in layout.cuts[::-1]],  # type: ignore[arg-type]
        stencil_type=PETSc.DMDA.StencilType.STAR,  # type: ignore[arg-type]
        stencil_width=1,
        comm=layout.comm,  # type: ignore[arg-type]
    )
    remember_communicator(da)
    return da


def layout_of(da: PETSc.DMDA) -> Layout:
    cuts = [(0, *itertools.accumulate(map(int, counts))) for counts in da.getOwnershipRanges()]
    return Layout(as_communicator(da.getComm()), tuple(cuts[::-1]))


def checked_layout_of(da: object) -> Layout:
    if not isinstance(da, PETSc.DMDA):
        raise TypeError(f"da must be a PETSc.DMDA, got {type(da).__name__}")
    if set(da.getBoundaryType()) & {PETSc.DM.BoundaryType.PERIODIC, PETSc.DM.BoundaryType.TWIST}:
        raise ValueError(
            "da is periodic, but the operator needs values outside the box: a periodic problem has another matrix"
        )
    if da.getDof() != 1:
        raise ValueError(
            f"da has {da.getDof()} values at each node: use da.duplicate(dof=1), and a MATNEST for systems"
        )
    da.setUp()
    layout = layout_of(da)
    release_within(layout.comm)
    remember_communicator(da)
    return layout


def require_partition(name: str, vec_or_mat: PETSc.Vec | PETSc.Mat, layout: Layout) -> None:
    """Equal sizes are not enough: two process grids can number the same nodes differently."""
    # Not getDM(), which in older releases of petsc4py loses its type and a reference.
    dm = vec_or_mat.query("__PETSc_dm")
    if isinstance(dm, PETSc.DMDA) and layout_of(dm).cuts != layout.cuts:
        raise ValueError(f"{name} is on a DMDA with another shape or partition than the grid: see Grid.from_dmda")
