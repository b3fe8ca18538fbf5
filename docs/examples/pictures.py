"""Draw the pictures of the manual. They are written to the current folder."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy.stats import chi2

import stratoman as sm
from stratoman_plugins.partitions import PositionCells, SphereGrid

# A law spreads over the sphere, and its mean decays at the rate that the spectrum gives.
sde, grid = sm.model("geodesic", D=0.5, r=1), SphereGrid(40)
x0, times = [[0, 1, 0], [1, 0, 0]], np.linspace(0, 50, 251)
options = {"t_end": 50, "dt": 0.02, "seed": 1}
observe = {"u": lambda z: z[0], "state": lambda z: z}
run = sm.simulate(sde, x0, n_paths=20_000, observe=observe, observe_at=times, **options)
snapshots = sm.simulate(
    sde,
    x0,
    t_end=30,
    dt=0.05,
    n_paths=200_000,
    seed=2,
    observe={"f": PositionCells(grid)},
    observe_at=[0.8, 1.5, 7, 13.5, 30],
)
few = sm.simulate(sde, x0, n_paths=3, save_at=np.linspace(0, 10, 501), **options)

figure = plt.figure(figsize=(11, 5.9), layout="constrained")
above, below = figure.subfigures(2, height_ratios=[2, 3])
globes, norm = above.subplots(1, 5), LogNorm(0.008, 2, clip=True)
for ax, f in zip(globes, snapshots.data["f_density"], strict=True):
    image = sm.plot.density(grid, f, norm=norm, view=(22, 35), colorbar=False, ax=ax)
    ax.set_title(f"$t$ = {float(f['time']):g}")
above.colorbar(image, ax=globes, label="density", shrink=0.8, pad=0.01, extend="both")

left, middle, right = below.subplots(1, 3, width_ratios=[1, 1.1, 1.2])
sm.plot.paths(sde.manifold, few.states, view=(22, 35), ax=left)
exact = sm.expectation(sde, observe["u"], x0, times)
sm.plot.mean_trajectory(run, "u", exact=exact, view=(35, 35), ax=middle)
size = np.linalg.norm(run.data["state"], axis=(1, 2))
floor = np.sqrt(chi2.interval(0.95, 6, scale=1 / (3 * run.n_paths)))  # for uniform points
gap = sm.spectrum(sde, degree=2).gap
sm.plot.convergence(times, size, rate=gap, floor=floor, color="#009e73", ax=right)
left.set_title("three paths")
middle.set_title("the mean")
right.set(title="the rate", ylabel=r"$|\mathrm{E}\,(u, \xi)|$")
figure.savefig("headline.png", dpi=120)

# Orbits, rotations and a spectrum.
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
latitudes = np.radians([-35, 0, 30, 60])
starts = np.c_[np.cos(latitudes), 0 * latitudes, np.sin(latitudes)]
sm.plot.orbits(sm.model("llg", h_perp=(0, 0, 0)), starts, ax=left)
sm.plot.rotations(sm.Volume(sm.manifold("special_orthogonal")).sample(4000, seed=1), ax=middle)
sm.plot.spectrum(sm.spectrum(sm.model("llg"), degree=6), ax=right)
for ax, title in zip((left, middle, right), ("orbits", "rotations", "spectrum"), strict=True):
    ax.set_title(title)
figure.savefig("gallery.png", dpi=100)
