"""Numbers that say how well they are known."""

from typing import Any

import numpy as np


class Estimate:
    """A float or an array with three more attributes. Arithmetic on it gives plain numbers.

    Attributes
    ----------
    exact : bool
        Whether the value is right to rounding.
    error : float or array
        Zero if it is exact. Otherwise a standard error, or the change between two resolutions.
    method : str
        How the value and its error were found.
    """

    exact: bool
    error: Any
    method: str

    def __reduce__(self) -> tuple[Any, ...]:
        return estimate, (np.array(self), self.method, None if self.exact else self.error)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __repr__(self) -> str:
        array = np.array(self)
        value = repr(array if array.ndim else array.item())
        return value if self.exact else f"{value} ± {np.max(self.error, initial=0):.2g}"


class _Number(Estimate, float):
    def __getattr__(self, name: str) -> Any:  # shape, item() and the like, as on a NumPy scalar
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.float64(self), name)


class _Array(Estimate, np.ndarray):
    def __array_finalize__(self, source: Any) -> None:
        # A reshaped copy no longer lines up with the errors, so it gets the largest.
        self.exact, self.method = getattr(source, "exact", True), getattr(source, "method", "")
        self.error = np.max(getattr(source, "error", 0.0), initial=0)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            kwargs["out"] = tuple(map(np.asarray, kwargs["out"]))
        plain = (np.asarray(x) if isinstance(x, _Array) else x for x in inputs)
        return getattr(ufunc, method)(*plain, **kwargs)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]


def estimate(value: Any, method: str, error: Any = None) -> Any:
    """Wrap a value. Without an error it counts as exact."""
    value = np.asarray(value, dtype=float)
    result = value.view(_Array) if value.ndim else _Number(value)
    result.exact, result.method = error is None, method
    result.error = (np.zeros(value.shape) + (0 if error is None else np.asarray(error)))[()]
    return result
