"""`report.html`: one offline file that answers first and shows its pictures after."""

from commonwatt.files.results.report.page import comparison_page, result_page

__all__ = ["comparison_page", "result_page"]
