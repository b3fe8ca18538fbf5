"""What can be proved and computed about an equation without simulating it."""

__all__: list[str] = []
