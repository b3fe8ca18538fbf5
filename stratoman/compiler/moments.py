"""The mean and the sum of squared deviations of each row of a table.

NumPy would take five passes over the memory and a temporary table. This takes each row while it
is in the first-level cache, and adds in an order that is the same on every machine.
"""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from stratoman.base.checks import Array
from stratoman.compiler.ir import REAL, WORD, Function, Lanes
from stratoman.compiler.jit import MachineCode, load

_WIDTH = 16


@functools.cache
def _code() -> MachineCode:
    f = Function(_WIDTH, "ptr %out, ptr %table, i64 %rows, i64 %stride, i64 %n")
    vector, lanes = (
        f.vector(REAL),
        Lanes(f, WORD, f"<{', '.join(f'i64 {i}' for i in range(_WIDTH))}>"),
    )
    last = f.integer("sub", "%n", _WIDTH)

    def total(row: str, term: Callable[[Lanes], Lanes]) -> str:
        partial = f.cell(vector, "zeroinitializer")
        with f.when(f.integer("icmp sgt", last, 0)), f.loop(0, last, _WIDTH) as i:
            partial.set((Lanes(f, REAL, partial.get()) + term(f.load(REAL, row, i))).name)
        # The last vector ends with the row, and leaves out the lanes that were already added.
        overlap = f.broadcast(WORD, f.integer("and", f.integer("sub", 0, "%n"), _WIDTH - 1))
        whole = Lanes(f, REAL, partial.get()) + (lanes < overlap).choose(
            0, term(f.load(REAL, row, last))
        )
        return f.call(REAL, f"llvm.vector.reduce.fadd.v{_WIDTH}f64", "double 0.0", whole)

    with f.loop(0, "%rows") as r:
        row = f.address("%table", f.integer("mul", r, "%stride"))
        mean = f.emit(f"fdiv double {total(row, lambda x: x)}, {f.emit('sitofp i64 %n to double')}")
        centre = f.broadcast(REAL, mean)
        for k, value in enumerate((mean, total(row, lambda x: (x - centre) * (x - centre)))):
            f.write(
                f"store double {value}, ptr "
                f"{f.address('%out', f.integer('add', f.integer('mul', r, 2), k))}"
            )
    return load(f.source(), [ctypes.c_void_p] * 2 + [ctypes.c_uint64] * 3)


def row_moments(table: Array) -> Array:
    """Return shape (n_rows, 2)."""
    n_rows, n = table.shape
    if n < _WIDTH:
        mean = table.mean(axis=1)
        return np.c_[mean, np.sum((table - mean[:, None]) ** 2, axis=1)]
    if table.dtype != float or table.strides[1] != 8 or table.strides[0] < 0:
        table = np.ascontiguousarray(table, dtype=float)
    out = np.empty((n_rows, 2))
    _code().function(out.ctypes.data, table.ctypes.data, n_rows, table.strides[0] // 8, n)
    return out
