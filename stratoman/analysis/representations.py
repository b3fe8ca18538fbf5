"""Fields as sparse vectors on which brackets can be computed: matrices, or polynomials."""

import abc
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from stratoman.analysis.span import ExactSpan, FloatSpan, Vector, add_to
from stratoman.base.checks import Array
from stratoman.base.doubt import Margin, OverBudget, tick
from stratoman.geometry import Manifold, VectorField
from stratoman.geometry.formula import quotient
from stratoman.geometry.linear import linear_action
from stratoman.symbolic.arrays import traced, variables
from stratoman.symbolic.graph import lift
from stratoman.symbolic.program import Program
from stratoman.symbolic.ring import as_float, number_field
from stratoman.symbolic.sympy_bridge import to_sympy


class Representation(abc.ABC):
    """`generators` holds the given fields, each divided by its entry in `scales`."""

    manifold: Manifold
    domain: Any
    margin: Margin
    generators: list[Vector]
    scales: list[Any]
    #: The search for a basis ends at this dimension.
    max_dim: int

    @abc.abstractmethod
    def bracket(self, a: Vector, b: Vector) -> Vector: ...

    @abc.abstractmethod
    def evaluate(self, vector: Vector, x: Array) -> Array:
        """Return the field of a vector of plain numbers at one traced point."""

    def span(self) -> ExactSpan | FloatSpan:
        return FloatSpan(self.margin) if self.domain.is_RR else ExactSpan(self.domain)

    def in_floats(self, vector: Vector) -> Vector:
        return {
            k: v if isinstance(v, float) else as_float(self.domain, v) for k, v in vector.items()
        }

    def scale(self, word: Any) -> Any:
        """Return the factor from the vector of a bracket word to its field."""
        return self.scales[word] if isinstance(word, int) else math.prod(map(self.scale, word))

    def exact_field(self, vector: Vector, x: Array, word: Any) -> Array:
        exact = {
            k: v if isinstance(v, float) else lift(self.domain.to_sympy(v))
            for k, v in vector.items()
        }
        return self.evaluate(exact, x) * lift(self.scale(word))

    def program(self, vectors: Sequence[Vector]) -> Program:
        """Record the fields as one function of the point, of shape (len(vectors), size)."""
        x = variables(self.manifold.shape)
        fields = [self.evaluate(self.in_floats(vector), x).ravel() for vector in vectors]
        return Program([x], np.reshape(fields, (len(vectors), x.size)))


class Matrices(Representation):
    """The fields x ↦ M x. The keys are the (row, column) of M.

    `layout` arranges a point as the columns on which M acts. If it is None, M acts on (x, 1).
    """

    def __init__(
        self, manifold: Manifold, matrices: Array, layout: Array | None, margin: Margin
    ) -> None:
        self.manifold, self.layout, self.margin, self.n = manifold, layout, margin, len(matrices[0])
        # A common factor such as √D does not change the algebra, and would slow exact arithmetic.
        factors = [next((e for e in m.flat if e and not e.is_Rational), 1) for m in matrices]
        factors = [1 if getattr(factor, "is_Float", True) else factor for factor in factors]
        entries = [
            {key: e / factor if factor != 1 else e for key, e in np.ndenumerate(m) if e}
            for m, factor in zip(matrices, factors, strict=True)
        ]
        self.domain, elements = number_field(e for m in entries for e in m.values())
        read = float if self.domain.is_RR else elements.__getitem__
        self.generators = [{key: read(e) for key, e in m.items()} for m in entries]
        self.scales = factors
        margin.used |= self.domain.is_RR
        self.antisymmetric = all(map(self._is_antisymmetric, self.generators))
        self.max_dim = self.n * (self.n - 1) // 2 if self.antisymmetric else self.n**2

    def _is_antisymmetric(self, m: Vector) -> bool:
        if not self.domain.is_RR:
            return all(m.get((j, i)) == -value for (i, j), value in m.items())
        dense = self.dense(m)
        return bool(np.abs(dense + dense.T).max() <= 1e-13 * np.abs(dense).max())

    def dense(self, vector: Vector) -> Array:
        matrix = np.zeros((self.n, self.n))
        for key, value in self.in_floats(vector).items():
            matrix[key] = value
        return matrix

    def bracket(self, a: Vector, b: Vector) -> Vector:
        """The bracket of x ↦ Ax and x ↦ Bx is x ↦ (BA − AB)x."""
        if isinstance(next(iter(a.values()), None), float):
            A, B = self.dense(a), self.dense(b)
            return {key: float(value) for key, value in np.ndenumerate(B @ A - A @ B) if value}
        total: Vector = {}
        for left, right, sign in ((b, a, 1), (a, b, -1)):
            tick()
            rows = defaultdict(list)
            for (k, j), value in right.items():
                rows[k].append((j, value))
            for (i, k), value in left.items():
                add_to(total, value * sign, {(i, j): other for j, other in rows[k]})
        return total

    def evaluate(self, vector: Vector, x: Array) -> Array:
        matrix, flat = np.zeros((self.n, self.n), dtype=object), x.ravel()
        for key, value in vector.items():
            matrix[key] = value
        if self.layout is None:
            return (matrix[:-1, :-1] @ flat + matrix[:-1, -1]).reshape(x.shape)
        return (
            (matrix @ flat[self.layout]).ravel()[np.argsort(self.layout.ravel())].reshape(x.shape)
        )


class Polynomials(Representation):
    """Polynomial fields in normal form. The keys are (coordinate, monomial).

    With float input, each variable is measured in units of its typical size on the manifold.
    """

    max_dim = 48

    def __init__(self, manifold: Manifold, ring: Any, fields: list[list[Any]]) -> None:
        self.manifold, self.ring, self.margin = manifold, ring, ring.margin
        self.domain, self.fields = ring.ring.domain, fields
        self.generators = [self._vector(components) for components in fields]
        self.scales = [1] * len(fields)

    def _unit(self, i: int, monomial: tuple[int, ...]) -> float:
        return self.ring.rules.sizes[i] / self.ring.rules.weight(monomial)

    def _vector(self, components: Sequence[Any]) -> Vector:
        terms = (
            ((i, m), c) for i, polynomial in enumerate(components) for m, c in polynomial.items()
        )
        return dict(terms) if self.ring.exact else {k: float(c) / self._unit(*k) for k, c in terms}

    def _components(self, vector: Vector) -> list[Any]:
        components = [self.ring.ring.zero for _ in range(self.manifold.size)]
        for (i, monomial), c in vector.items():
            components[i][monomial] = (
                c if self.ring.exact else self.domain(c * self._unit(i, monomial))
            )
        return components

    def bracket(self, a: Vector, b: Vector) -> Vector:
        if len(a) * len(b) > 100_000:
            raise OverBudget("the brackets grow too large")
        X, Y = self._components(a), self._components(b)
        rules = self.ring.rules
        return self._vector(
            [rules.derivative(X, y) - rules.derivative(Y, x) for x, y in zip(X, Y, strict=True)]
        )

    def evaluate(self, vector: Vector, x: Array) -> Array:
        flat, components = list(x.flat), [0] * x.size
        for (i, monomial), c in vector.items():
            c = c if self.ring.exact else c * self._unit(i, monomial)
            components[i] += c * math.prod(v**k for v, k in zip(flat, monomial, strict=False) if k)
        return traced(components).reshape(x.shape)

    def affine(self) -> Array | None:
        """Return the matrices that act on (x, 1), if no field has a degree above 1."""
        import sympy

        size = self.manifold.size
        matrices = np.full((len(self.fields), size + 1, size + 1), sympy.S.Zero)
        for matrix, components in zip(matrices, self.fields, strict=True):
            for i, polynomial in enumerate(components):
                for monomial, c in polynomial.items():
                    if sum(monomial) > 1:
                        return None
                    matrix[i, monomial.index(1) if any(monomial) else size] = self.domain.to_sympy(
                        c
                    )
        return matrices


def represent(fields: Sequence[VectorField], margin: Margin) -> Representation | None:
    """Return matrices if the fields are affine on the manifold, or else polynomials, or None."""
    manifold, action = fields[0].manifold, linear_action(fields)
    if action is not None:
        columns = np.hstack(list(manifold.probes.reshape(-1, manifold.size)[:, action.layout]))
        # Otherwise a matrix could be the zero field without being zero.
        if np.linalg.matrix_rank(columns, rtol=1e-10) == min(columns.shape):
            return Matrices(manifold, to_sympy(action._program, 0), action.layout, margin)
    ring = quotient(manifold, [field._program for field in fields], margin)
    components = [ring.polynomials(field._program) for field in fields]
    if any(c is None for c in components):
        return None
    polynomials = Polynomials(manifold, ring, components)  # type: ignore[arg-type]
    affine = polynomials.affine()
    return polynomials if affine is None else Matrices(manifold, affine, None, margin)
