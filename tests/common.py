"""What several test files share."""

import subprocess
import sys
import textwrap

import numpy as np

import stratoman as sm

S1, S2 = sm.manifold("sphere", dim=1), sm.manifold("sphere", dim=2)
SO3, TS2 = sm.manifold("special_orthogonal", n=3), sm.manifold("tangent_sphere")
Z0 = np.array([0, 1, 1]) / np.sqrt(2)
U0 = np.array([[0.0, 1, 0], [1, 0, 0]])
NORTH = np.array([0.0, 0, 1])
STATE = {"x": lambda x: x}


def hat(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def plane(n, i, j):
    """The generator of the rotations that take axis i towards axis j."""
    matrix = np.zeros((n, n), int)
    matrix[j, i], matrix[i, j] = 1, -1
    return matrix


def turn(z):
    """∂/∂θ on the circle."""
    return np.array([-z[1], z[0]])


def linear(manifold, A=None, *B):
    return sm.model("linear", manifold=manifold, A=A, B=list(B))


def assert_mean(run, name, expected, bias=0.0, at=-1):
    """Within 4.5 standard errors, plus a stated allowance for the time step."""
    mean, error = run.data[name].values[at], run.data[f"{name}_stderr"].values[at]
    assert np.all(np.abs(mean - expected) <= 4.5 * error + bias + 1e-12), (mean, expected, error)


def assert_sample_mean(values, expected, bias=0.0):
    values = np.asarray(values, dtype=float)
    mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert np.all(np.abs(mean - expected) <= 4.5 * error + bias + 1e-12), (mean, expected, error)


def python(code, **options):
    """Run code in a new interpreter, and return what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
