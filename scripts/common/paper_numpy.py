"""Algorithm MAX transcribed line by line from the paper, in NumPy. A round costs O(n³).

It shares no code with jaxqp: the tests check against it, and a benchmark times against it.
"""

import numpy as np
import scipy.optimize

Vector = np.ndarray


class PaperMax:
    """Maximise ⟨Cx, x⟩ + ⟨d, x⟩ on a ≤ x ≤ b, for a positive definite C."""

    def __init__(self, C: np.ndarray, d: Vector, a: Vector, b: Vector) -> None:
        self.C, self.d, self.a, self.b = (np.asarray(part, float) for part in (C, d, a, b))

    def f(self, x: Vector) -> float:
        return self.C @ x @ x + self.d @ x

    def gradient(self, x: Vector) -> Vector:
        return 2 * (self.C @ x) + self.d

    def is_better(self, x: Vector, z: Vector) -> bool:
        return self.f(x) > self.f(z)

    def linear_program(self, slope: Vector) -> Vector:
        return np.where(slope > 0, self.b, self.a)

    def local_maximiser(self, x: Vector) -> Vector:
        while not np.array_equal(x, following := np.clip(x + 1e30 * self.gradient(x), self.a, self.b)):
            x = following
        return x

    def directions(self, z: Vector) -> list[Vector]:
        opposite = np.where(z == self.a, self.b, self.a)
        return [np.where(np.arange(len(z)) == k, opposite, z) - z for k in range(len(z))] + [opposite - z]

    def probe(self, z: Vector, g: Vector, h: Vector) -> tuple[Vector, Vector, float]:
        """The level-set point y along h, the solution u of its linear programme, and θ."""
        y = z - (g @ h) / (self.C @ h @ h) * h
        slope = self.gradient(y)
        u = self.linear_program(slope)
        return y, u, slope @ (u - y)

    def solve(self, x: Vector) -> Vector:
        while True:
            z = self.local_maximiser(np.asarray(x, float))
            g = self.gradient(z)
            _, u, _ = max((self.probe(z, g, h) for h in self.directions(z)), key=lambda probe: probe[2])
            if self.is_better(u, z):
                x = u
                continue
            if np.allclose(u, z, rtol=1e-10, atol=1e-12):
                return z
            _, v, theta = self.probe(z, g, u - z)
            if theta <= 0 or not self.is_better(v, z):
                return z
            x = v


class PaperMaxOnPolytope(PaperMax):
    """The same with lower ≤ Ax ≤ upper too, on a polytope with no ties. SciPy solves the linear programs."""

    def __init__(
        self, C: np.ndarray, d: Vector, a: Vector, b: Vector, A: np.ndarray, lower: Vector, upper: Vector
    ) -> None:
        super().__init__(C, d, a, b)
        limits = np.r_[upper, -lower]
        self.rows = np.vstack([A, -A])[np.isfinite(limits)], limits[np.isfinite(limits)]

    def linear_program(self, slope: Vector) -> Vector:
        return scipy.optimize.linprog(-slope, *self.rows, bounds=np.c_[self.a, self.b]).x

    def local_maximiser(self, x: Vector) -> Vector:
        x = self.linear_program(self.gradient(x))
        while self.is_better(following := self.linear_program(self.gradient(x)), x):
            x = following
        return x

    def directions(self, z: Vector) -> list[Vector]:
        return [*np.eye(len(z)), self.linear_program(-self.gradient(z)) - z]

    def is_better(self, x: Vector, z: Vector) -> bool:
        return self.f(x) > self.f(z) + 1e-9
