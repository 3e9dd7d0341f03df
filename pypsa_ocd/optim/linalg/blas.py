"""SciPy's BLAS for compiled code, which can then work on parts of matrices, without the GIL.

Each routine takes one tuple of Fortran's arguments. Fortran reads a matrix by column, so it sees
the transpose of a NumPy array, and our upper triangle as its lower one.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, RIGHT, PLAIN, TRANSPOSED = map(ord, "LRNT")


def _routine(name: str) -> Any:
    # Calling by name rather than by address keeps the machine code fit for Numba's cache.
    symbol = f"pypsa_ocd_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_blas", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        given = zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        pointers = [_by_reference(context, builder, kind, value) for kind, value in given]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), pointers)

    return intrinsic(lambda _, arguments: (types.void(arguments), generate))


def _by_reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        pointer = context.make_array(kind)(context, builder, value).data
    else:
        if isinstance(kind, types.Integer):  # a letter is read from its first, lowest byte
            value = context.cast(builder, value, kind, types.int32)
        pointer = cgutils.alloca_once_value(builder, value)
    return builder.bitcast(pointer, cgutils.voidptr_t)


gemm, gemv, syrk, trsm, trsv = map(_routine, ("dgemm", "dgemv", "dsyrk", "dtrsm", "dtrsv"))
