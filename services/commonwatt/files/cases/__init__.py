"""Case folders, read and written."""

from commonwatt.files.cases.reading import read_case
from commonwatt.files.cases.writing import write_case

__all__ = ["read_case", "write_case"]
