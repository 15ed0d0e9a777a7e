"""`index.html`: all of a folder's results on one page, which needs no server and no network."""

from nssbench.reports.page.writer import Chapter, Contents, write_page

__all__ = ["Chapter", "Contents", "write_page"]
