"""The few functions of PETSc's C interface that petsc4py leaves out, in some supported release or in all."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Generator
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_void_p
from typing import Any, cast

import numpy as np

from .._arrays import Array
from .._support.petsc import PETSc

# Symbols are looked up in the libraries that the extension module is linked to.
_LIBRARY = ctypes.PyDLL(PETSc.__file__)
_Int = np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))
# Of a hook's four arguments only the first, the KSP, is taken.
_SolveHook = ctypes.CFUNCTYPE(c_int, c_void_p)
_ERROR_IN_A_HOOK = 83

# petsc4py's stubs give these constants one type, and the methods that take them another.
TSReason: Any = PETSc.TS.ConvergedReason
SNESReason: Any = PETSc.SNES.ConvergedReason


def reason_of(solver: PETSc.TS | PETSc.SNES) -> int:
    return cast(int, solver.getConvergedReason())


def _call(name: str, *arguments: Any) -> None:
    handles = [c_void_p(item.handle) if isinstance(item, PETSc.Object) else item for item in arguments]
    if code := getattr(_LIBRARY, name)(*handles):
        raise PETSc.Error(code)


def adaptor_type(ts: PETSc.TS) -> str:
    adaptor, name = c_void_p(), c_char_p()
    _call("TSGetAdapt", ts, byref(adaptor))
    _call("TSAdaptGetType", adaptor, byref(name))
    return (name.value or b"none").decode()


def scalar_atol(ts: PETSc.TS) -> float:
    """petsc4py hides it once there is a Vec of tolerances."""
    atol = c_double()
    _call("TSGetTolerances", ts, byref(atol), None, None, None)
    return atol.value


def set_jacobian_lag(snes: PETSc.SNES, lag: int) -> None:
    _call("SNESSetLagJacobian", snes, _Int(lag))


def close_abandoned_solve(ksp: PETSc.KSP) -> None:
    """A PC counts the solves that were begun and not ended, and refuses a third."""
    _call("PCPostSolve", ksp.getPC(), ksp)


def set_solve_hooks(
    ksp: PETSc.KSP,
    size: int,
    before: Callable[[Array, Array], None],
    after: Callable[[Array, Array], None],
    on_error: Callable[[BaseException], None],
) -> None:
    """Each hook gets this rank's `size` entries of the right-hand side and of the solution, and may change them."""
    if hasattr(ksp, "setPreSolve"):
        ksp.setPreSolve(lambda ksp, rhs, solution: before(rhs.array, solution.array))
        ksp.setPostSolve(lambda ksp, rhs, solution: after(rhs.array, solution.array))
        return

    hooks = []
    for setter, hook in (("KSPSetPreSolve", before), ("KSPSetPostSolve", after)):
        server = _serve(hook, size, on_error)
        next(server)
        hooks.append(_SolveHook(server.send))
        _call(setter, ksp, hooks[-1], None)
    ksp.setAttr("tfl_petsc solve hooks", hooks)


def _serve(
    hook: Callable[[Array, Array], None], size: int, on_error: Callable[[BaseException], None]
) -> Generator[int, int, None]:
    """Is sent a KSP, and yields PETSc's error code.

    ctypes drops any exception. A function could be interrupted before its `try`; a generator wakes inside it.
    """
    code = 0
    while True:
        try:
            ksp = c_void_p((yield code))
            vecs, entries = (c_void_p(), c_void_p()), (POINTER(c_double)(), POINTER(c_double)())
            for getter, vec, pointer in zip(("KSPGetRhs", "KSPGetSolution"), vecs, entries, strict=True):
                _call(getter, ksp, byref(vec))
                _call("VecGetArray", vec, byref(pointer))
            hook(*(np.ctypeslib.as_array(pointer, (size,)) if size else np.empty(0) for pointer in entries))
            for vec, pointer in zip(vecs, entries, strict=True):
                _call("VecRestoreArray", vec, byref(pointer))
            code = 0
        except GeneratorExit:
            raise
        except BaseException as error:
            on_error(error)
            code = _ERROR_IN_A_HOOK
