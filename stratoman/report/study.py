"""The abstract study."""

import abc

from stratoman.base.immutable import Immutable
from stratoman.report.bench import Bench
from stratoman.report.section import Section


class Study(Immutable):
    """An experiment that `stratoman reproduce` can run. The hook `stratoman_studies` names it.

    **A subclass must** set `title` and define `run`, and take no arguments. It must make at
    least one claim, simulate through the bench, and work when no other study runs.

    Attributes
    ----------
    title : str
    source : str
        The publication whose claims it tests.
    order : int
        The studies come in this order, and then by name.
    """

    title: str
    source: str = ""
    order: int = 100

    @abc.abstractmethod
    def run(self, bench: Bench, section: Section) -> None:
        """Simulate on the `bench`, and add text, claims, tables and figures to the `section`."""
