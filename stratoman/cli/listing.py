"""`stratoman plugins`."""

import inspect
import itertools

from stratoman.cli.terminal import say, show_table
from stratoman.plugin import registry


def list_plugins(kind: str | None) -> None:
    by_plugin = sorted(registry.plugins(kind), key=lambda entry: entry.plugin)
    for plugin, entries in itertools.groupby(by_plugin, lambda entry: entry.plugin):
        say(f"Plugin {plugin}", "bold")
        show_table(["kind", "name", "arguments", "what it is"], map(_row, entries))


def _row(entry: registry.Entry) -> list[str]:
    arguments = (
        name if parameter.default is parameter.empty else f"{name}={parameter.default!r}"
        for name, parameter in inspect.signature(entry.factory).parameters.items()
    )
    summary = (entry.factory.__doc__ or "").strip().partition("\n")[0]
    return [entry.kind, entry.name, ", ".join(arguments), summary]
