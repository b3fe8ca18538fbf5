import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stratoman as sm
from stratoman import testing


def test_conformance():
    testing.check_manifold("ellipsoid")
    testing.check_model("noisy_top")
    testing.check_integrator("explicit_midpoint")


def test_the_command_line_lists_it():
    command = [Path(sys.executable).with_name("stratoman"), "plugins"]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert all(name in listed for name in ("ellipsoid", "noisy_top", "explicit_midpoint"))


# A step that is not compiled gives this warning.
@pytest.mark.filterwarnings("error::stratoman.StratomanWarning")
def test_it_runs_compiled_and_reaches_the_microcanonical_law():
    """Both fields keep the volume of R³, so m / axes becomes uniform on the unit sphere."""
    top = sm.model("noisy_top", axes=(1, 2, 3), sigma=1.5)
    run = sm.simulate(
        top, [1, 0, 0], t_end=500, dt=0.02, n_paths=2000, seed=1, integrator="explicit_midpoint"
    )
    squares = (run.final / top.manifold.axes) ** 2
    errors = squares.std(axis=0) / np.sqrt(run.n_paths)
    assert (np.abs(squares.mean(axis=0) - 1 / 3) < 4.5 * errors).all()
