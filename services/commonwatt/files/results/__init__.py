"""The result folder: tables, a summary and a report."""

from commonwatt.core.model.study import Study
from commonwatt.files.results.folder import prepare_folder, write_comparison, write_result
from commonwatt.files.results.summary import summarise

__all__ = ["Study", "prepare_folder", "summarise", "write_comparison", "write_result"]
