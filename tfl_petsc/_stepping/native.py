"""The few functions of PETSc's C interface that petsc4py leaves out, in some supported release or in all."""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Callable, Generator
from ctypes import byref, c_char_p, c_double, c_int, c_void_p
from typing import Any, cast

import numpy as np

from .._support.petsc import PETSc

# Symbols are looked up in the libraries that the extension module is linked to.
_LIBRARY = ctypes.PyDLL(PETSc.__file__)
_Int = np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))
# Of a hook's four arguments only the first is taken.
_NativeHook = ctypes.CFUNCTYPE(c_int, c_void_p)
_ERROR_IN_A_HOOK = 83
SolveHook = Callable[[PETSc.KSP], None]

# petsc4py's stubs give these constants one type, and the methods that take them another.
TSReason: Any = PETSc.TS.ConvergedReason
KSPReason: Any = PETSc.KSP.ConvergedReason
SNESReason: Any = PETSc.SNES.ConvergedReason


def reason_of(solver: PETSc.TS | PETSc.SNES | PETSc.KSP) -> int:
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
    ksp: PETSc.KSP, before: SolveHook, after: SolveHook, on_error: Callable[[BaseException], None]
) -> None:
    """Each hook gets the KSP, and may change its right-hand side and its solution. The caller must keep `ksp`."""
    if hasattr(ksp, "setPreSolve"):
        ksp.setPreSolve(lambda ksp, rhs, solution: before(ksp))
        ksp.setPostSolve(lambda ksp, rhs, solution: after(ksp))
        return

    hooks = []
    for setter, hook in (("KSPSetPreSolve", before), ("KSPSetPostSolve", after)):
        server = _serve(hook, weakref.ref(ksp), on_error)
        next(server)
        hooks.append(_NativeHook(server.send))
        _call(setter, ksp, hooks[-1], None)
    ksp.setAttr("tfl_petsc solve hooks", hooks)


def _serve(
    hook: SolveHook, ksp: Callable[[], PETSc.KSP | None], on_error: Callable[[BaseException], None]
) -> Generator[int, int, None]:
    """Yields PETSc's error code after each call.

    ctypes drops any exception. A function could be interrupted before its `try`; a generator wakes inside it.
    """
    code = 0
    while True:
        try:
            yield code
            code = 0
            if (solver := ksp()) is not None:
                hook(solver)
            del solver
        except GeneratorExit:
            raise
        except BaseException as error:
            on_error(error)
            code = _ERROR_IN_A_HOOK
