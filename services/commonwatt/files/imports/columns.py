"""What an export's other columns hold: whose energy, in which direction and unit."""

import re
from dataclasses import dataclass, replace

from commonwatt.core.model.errors import InputError
from commonwatt.files.imports import vocabulary as words
from commonwatt.files.imports.job import DIRECTIONS, Choices, Direction, Findings
from commonwatt.files.imports.layout import column_named, filled, mostly
from commonwatt.files.imports.units import Unit, energy_unit, price_unit
from commonwatt.files.tables import Table
from commonwatt.files.tables.numbers import looks_numeric
from commonwatt.files.tables.words import counted, shown


@dataclass(frozen=True)
class Meaning:
    """What a header or a row's label says about its values."""

    direction: Direction | None = None
    strength: int = 0
    unit: Unit | None = None
    part: str = ""
    """A tariff or phase; empty for a total."""
    register: bool = False
    member: str = ""
    """In a file with a column per member."""

    @property
    def rank(self) -> tuple[bool, int, bool]:
        """Of several readings of one flow, the highest is used."""
        return not (self.unit and self.unit.is_power), self.strength, not self.register

    def refined(self, other: "Meaning") -> "Meaning":
        """This meaning, with what it leaves open taken from the other."""
        told = self if self.direction else other
        return Meaning(
            told.direction,
            told.strength,
            self.unit or other.unit,
            f"{self.part} {other.part}".strip(),
            self.register or other.register,
            self.member,
        )


def meaning_of(text: str, prices: bool = False) -> Meaning:
    if prices:
        return Meaning(words.direction_of(text)[0], unit=price_unit(text))
    part = " ".join(words.PART.found(text))
    return Meaning(*words.direction_of(text), energy_unit(text), part, words.REGISTER(text))


@dataclass(frozen=True)
class Roles:
    values: dict[int, Meaning]
    member: int | None
    labels: list[int]
    """Columns whose cells say what the row's value is."""
    status: list[int]


def find_roles(
    table: Table, free: list[int], choices: Choices, findings: Findings, valued: bool = True
) -> Roles:
    """The roles of the `free` columns. Without `valued`, the values are known to be elsewhere."""
    named = _named_values(table, choices)
    free = [at for at in free if at not in named]
    member = None if choices.prices else _member_column(table, free, choices)
    free = [at for at in free if at != member]
    status = [at for at in free[:40] if _is_status(table, at)]
    labels = [at for at in free[:40] if at not in status and _is_label(table, at, choices.prices)]
    numeric = [at for at in free if at not in status + labels and _is_numeric(table, at)]
    values = named
    if valued and not named:
        choose = _price_columns if choices.prices else _energy_columns
        values = choose(table, numeric, member is not None)
        if not values:
            raise InputError(
                f"{table.name}: no column holds {'prices' if choices.prices else 'electric energy or power'}"
                ". Name it with --import-column or --export-column; a file of prices needs --prices."
            )
        if unused := [table.label(at) for at in numeric if at not in values and filled(table, at)]:
            findings.say(f"not used: {counted(len(unused), 'column')}, {', '.join(unused[:8])}")
    return Roles(values, member, labels, status)


def _named_values(table: Table, choices: Choices) -> dict[int, Meaning]:
    values = {}
    for direction, names in zip(
        DIRECTIONS, (choices.import_columns, choices.export_columns), strict=True
    ):
        for name in names:
            at = column_named(table, name, f"--{direction}-column")
            meaning = meaning_of(table.header[at], choices.prices)
            values[at] = replace(meaning, direction=direction, strength=2, part=f"column {at}")
    return values


def _member_column(table: Table, free: list[int], choices: Choices) -> int | None:
    if choices.member_column:
        return column_named(table, choices.member_column, "--member-column")
    for kind in (words.MEMBER, words.METER_POINT, words.METER):
        for at in free[:40]:
            text = table.header[at]
            if kind(text) and not words.NOT_A_NAME(text) and not meaning_of(text).direction:
                if _holds_names(table, at):
                    return at
    return None


def _holds_names(table: Table, at: int) -> bool:
    """Not the values of a member called `House 1`, and not row numbers."""
    cells = filled(table, at)
    if not cells or energy_unit(table.header[at]) or re.search(r"\d|\b[A-Z]$", table.header[at]):
        return False
    if any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells):
        return False
    stamps = {tuple(cell for cell in row[:16] if ":" in cell) for row in table.sample}
    return len(cells) < 3 or len(set(cells)) < len(cells) or len(stamps) < len(cells)


def _is_status(table: Table, at: int) -> bool:
    text = table.header[at]
    if not text and any(table.header):
        return not any(map(looks_numeric, filled(table, at)))
    return words.STATUS(text) and not (energy_unit(text) and words.direction_of(text)[0])


def _is_label(table: Table, at: int, prices: bool) -> bool:
    cells = set(filled(table, at))
    if not cells or mostly([looks_numeric(cell) for cell in cells]):
        return False
    if prices:
        return any(map(price_unit, cells))
    return any(
        meaning_of(cell) != Meaning()
        or words.OTHER_QUANTITY(cell)
        or re.fullmatch("[EB][1-9]", cell)
        for cell in cells
    )


def _is_numeric(table: Table, at: int) -> bool:
    cells = filled(table, at, 40) or filled(table, at)
    return mostly([looks_numeric(cell) for cell in cells]) if cells else bool(table.header[at])


def _is_something_else(text: str) -> bool:
    if words.OTHER_QUANTITY(re.sub(r"(?i)\d+[ _-]?min", "", text)) or words.MONEY(text):
        return True
    bookkeeping = words.BOOKKEEPING(text) or words.spaced(text) in ("id", "index", "hour", "day")
    return (
        (bookkeeping or words.METER_POINT(text) and not re.search(r"\d", text))
        and meaning_of(text).direction is None
        and not energy_unit(text)
    )


def _energy_columns(
    table: Table, numeric: list[int], has_member_column: bool
) -> dict[int, Meaning]:
    header = table.header
    found = {at: meaning_of(header[at]) for at in numeric if not _is_something_else(header[at])}
    if any(header):
        found = {at: meaning for at, meaning in found.items() if header[at] or len(found) == 1}
    telling = [at for at, m in found.items() if m.direction or m.unit or words.VALUE(header[at])]
    if (
        len(found) - len(telling) > max(len(telling), 1)
        and not has_member_column
        and not any(found[at].unit for at in telling)
        and any(header)
    ):
        return {at: Meaning(member=header[at]) for at in numeric if header[at]}
    directed = [at for at in telling if found[at].direction]
    united = [at for at in telling if found[at].unit]
    found = {at: found[at] for at in directed or united or telling or found}
    names = {at: _name_in(header[at], meaning) for at, meaning in found.items()}
    for direction in (*DIRECTIONS, None):
        own = {names[at] for at, meaning in found.items() if meaning.direction == direction}
        if len(own) > 1 and all(names.values()) and not has_member_column:
            return _best(
                table,
                {
                    at: replace(m, member=names[at], part=m.part if m.direction else "")
                    for at, m in found.items()
                },
            )
    return _best(table, found)


def _name_in(text: str, meaning: Meaning) -> str:
    """What is left of a header without the words that say what is measured."""

    def kept(token: re.Match[str]) -> str:
        word = token[0]
        said = words.direction_of(word)[0] or words.PART(word) or words.FILLER(word)
        plain = words.VALUE(word) or words.REGISTER(word) or energy_unit(word)
        return "" if plain or (said and meaning.direction) else word

    rest = re.sub(r"\d\.\d+\.\d|[^\W_]+", kept, text)
    return re.sub(r"\(\W*\)|\[\W*\]", "", rest).strip(" _-:,/")


def _best(table: Table, found: dict[int, Meaning]) -> dict[int, Meaning]:
    """For each member and direction, the columns of the highest rank. Two alike are a doubt."""
    groups: dict[tuple[str, str | None], list[int]] = {}
    for at, meaning in found.items():
        groups.setdefault((meaning.member, meaning.direction), []).append(at)
    best = {}
    for columns in groups.values():
        columns = [at for at in columns if filled(table, at) or found[at].part] or columns
        top = max(found[at].rank for at in columns)
        chosen = [at for at in columns if found[at].rank == top]
        if len({found[at].part for at in chosen}) < len(chosen):
            raise _several(table, chosen)
        best |= {at: found[at] for at in chosen}
    return best


def _price_columns(table: Table, numeric: list[int], _: bool) -> dict[int, Meaning]:
    found = {
        at: meaning_of(table.header[at], True)
        for at in numeric
        if filled(table, at) or words.PRICE(table.header[at])
    }
    priced = [
        at
        for at in found
        if words.MONEY(table.header[at]) or words.PRICE(table.header[at]) or "/" in table.header[at]
    ]
    found = {at: found[at] for at in priced or found}
    for side in DIRECTIONS:
        columns = [at for at, meaning in found.items() if (meaning.direction or "import") == side]
        if len(columns) > 1:
            raise _several(table, columns)
    return found


def _several(table: Table, columns: list[int]) -> InputError:
    labels = " and ".join(shown(table.header[at] or str(at + 1)) for at in columns[:6])
    return InputError(
        f"{table.name}: the columns {labels} could each be the one to read. Choose with "
        "--import-column or --export-column; columns named together are added up."
    )
