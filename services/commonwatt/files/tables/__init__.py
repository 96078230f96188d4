"""Tables as people really save them: any encoding, separator, decimal mark and date spelling."""

from commonwatt.files.tables.table import Body, Coded, Table, read_table

__all__ = ["Body", "Coded", "Table", "read_table"]
