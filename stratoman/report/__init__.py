"""Studies, their claims, and the page that shows them."""

from stratoman.report.bench import Bench
from stratoman.report.reproduction import reproduce
from stratoman.report.section import Claim, Section
from stratoman.report.study import Study

__all__ = ["Bench", "Claim", "Section", "Study", "reproduce"]
