"""How much input we take. Past a limit the refusal comes at once, not after memory runs out."""

MAX_FILE_BYTES = 4 * 10**9
MAX_WORKBOOK_BYTES = 10**9
"""Unpacked."""
MAX_XML_BYTES = 500 * 10**6
MAX_SETTINGS_BYTES = 10**6
MAX_LINE_CHARACTERS = 16 * 10**6
MAX_MEMBERS = 250_000
MAX_NAME_CHARACTERS = 200
MAX_VALUES = 250 * 10**6
"""Members times slots."""
MAX_MAGNITUDE = 1e9
"""Of an energy, a power or a price."""
