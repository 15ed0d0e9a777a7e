"""The figures, drawn from stored records. Importing this package does not import matplotlib."""

from nssbench.reports.figures.writer import write_budget_figure, write_figures

__all__ = ["write_budget_figure", "write_figures"]
