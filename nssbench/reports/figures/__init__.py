"""The figures, drawn from stored records. Importing this package does not import matplotlib."""

from nssbench.reports.figures.writer import Drawn, write_budget_figure, write_figures, write_run_figures

__all__ = ["Drawn", "write_budget_figure", "write_figures", "write_run_figures"]
