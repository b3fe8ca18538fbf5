"""The hooks that a plugin implements. Each maps names to classes, or to functions like them."""

from collections.abc import Callable, Mapping
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("stratoman")

#: Marks a function of a plugin as the implementation of the hook with the same name.
hookimpl = pluggy.HookimplMarker("stratoman")

Factories = Mapping[str, Callable[..., Any]] | None


@hookspec
def stratoman_manifolds() -> Factories:
    """Name the callables that return a `Manifold`."""


@hookspec
def stratoman_models() -> Factories:
    """Name the callables that return a `StratonovichSDE`."""


@hookspec
def stratoman_integrators() -> Factories:
    """Name the callables that return an `Integrator`."""


@hookspec
def stratoman_studies() -> Factories:
    """Name the callables that return a `Study`."""
