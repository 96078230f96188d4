"""Read `case.toml`."""

import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from commonwatt.core.model.errors import InputError
from commonwatt.core.model.settings import CASE_FORMAT, Settings
from commonwatt.files.tables.clocks import check_timezone
from commonwatt.files.tables.limits import MAX_SETTINGS_BYTES
from commonwatt.files.tables.text import check_size, find_encoding
from commonwatt.files.tables.words import Problems, closest, key, shown

FILE = "case.toml"


def settings_file(folder: Path) -> Path | None:
    names = (FILE, f"{FILE}.txt")  # Notepad adds the suffix unseen
    return min((file for file in folder.iterdir() if file.name.lower() in names), default=None)


def read_settings(folder: Path, problems: Problems) -> Settings:
    """The settings, with a default for each faulty one so that the other files can be checked."""
    values = _known(_load(folder), Settings, "", problems)
    version = values.get("format", 1)
    if type(version) is not int:
        raise InputError(f"{FILE}: format = {version!r}. Write it as format = {CASE_FORMAT}.")
    if not 1 <= version <= CASE_FORMAT:
        raise InputError(
            f"{FILE}: format = {version!r}, but this version of Commonwatt reads format "
            f"{CASE_FORMAT}. Upgrade Commonwatt, or correct the setting."
        )
    values.setdefault("name", folder.resolve().name)
    if isinstance(zone := values.get("timezone"), str):
        del values["timezone"]
        with problems.collecting():
            values["timezone"] = check_timezone(zone, f"{FILE}, timezone")
    if isinstance(file := values.get("grid", {}).get("file"), str):
        values["grid"]["file"] = _grid_file(folder, file, problems)
    settings = _validated(values, problems)
    _check_together(settings, problems)
    return settings


def _load(folder: Path) -> dict[str, Any]:
    path = settings_file(folder)
    if path is None:
        meant = closest(FILE, (file.name for file in folder.iterdir()), 0.75)
        hint = f"Rename {meant} to that." if meant else "`commonwatt init` writes an example."
        raise InputError(f"{folder / FILE}: the file is missing. {hint}")
    if path.stat().st_size == 0:
        return {}
    check_size(path, MAX_SETTINGS_BYTES)
    try:
        return tomllib.loads(path.read_text(encoding=find_encoding(path)))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{FILE}: {error}. Write each setting once, as name = "text" or size = 0.5, with '
            "straight quotes, a decimal point, and / in paths."
        ) from None


def _section(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    annotation = model.model_fields[name].annotation
    kinds = (kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, BaseModel)), None)


def _known(
    values: dict[str, Any], model: type[BaseModel], where: str, problems: Problems
) -> dict[str, Any]:
    """The settings that `model` has, under our spelling."""
    known: dict[str, Any] = {}
    for text, value in values.items():
        name = key(text)
        if name not in model.model_fields:
            problems.add(f"{FILE}: {where}{shown(text)} is not a setting. {_hint(name, model)}")
        elif name in known:
            problems.add(f"{FILE}: {where}{name} is there twice. Keep one.")
        elif (section := _section(model, name)) is None:
            is_flag = model.model_fields[name].annotation is bool
            is_choice = str(value).lower() in get_args(model.model_fields[name].annotation)
            known[name] = (
                str(value).lower()
                if is_choice or (isinstance(value, bool) and not is_flag)
                else value
            )
        elif isinstance(value, dict):
            known[name] = _known(value, section, f"[{name}] ", problems)
        else:
            problems.add(f"{FILE}: {name} is a section. Write [{name}] above its settings.")
    return known


def _hint(name: str, model: type[BaseModel]) -> str:
    homes = dict.fromkeys(Settings.model_fields, "at the top, above every section")
    for title in Settings.model_fields:
        if section := _section(Settings, title):
            homes |= dict.fromkeys(section.model_fields, f"under [{title}]")
    if name in homes:
        return f"It belongs {homes[name]}."
    if found := closest(name, model.model_fields):
        return f"Did you mean {found!r}?"
    if found := closest(name, homes):
        return f"Did you mean {found!r}, {homes[found]}?"
    return f"The settings here are: {', '.join(model.model_fields)}."


def _grid_file(folder: Path, text: str, problems: Problems) -> Path:
    try:
        path = (folder / Path(text.replace("\\", "/")).expanduser()).resolve()
        if path.exists():
            return path
    except (OSError, ValueError, RuntimeError):
        path = folder / "?"
    problems.add(
        f"{FILE}: [grid] file {text!r} does not exist. Give its path from the case's folder."
    )
    return path


def _validated(values: dict[str, Any], problems: Problems) -> Settings:
    while True:
        try:
            return Settings.model_validate(values)
        except ValidationError as refusal:
            error = refusal.errors()[0]
        *sections, name = map(str, error["loc"])
        holder = values[sections[0]] if sections else values
        where = f"{FILE}: {''.join(f'[{section}] ' for section in sections)}{name}"
        if name in holder:
            reason = error["msg"].replace("Input should", "It should")
            problems.add(f"{where} is {holder[name]!r}. {reason}.")
            del holder[name]
        else:
            problems.add(f"{where} is missing. Add it, or remove the section.")
            del values[sections[0]]


def _check_together(settings: Settings, problems: Problems) -> None:
    if 1440 % settings.slot_minutes:
        problems.add(
            f"{FILE}: slot_minutes = {settings.slot_minutes} does not divide a day. "
            "Use a length such as 5, 15, 30 or 60."
        )
    if settings.grid and settings.grid.v_min_pu >= settings.grid.v_max_pu:
        problems.add(f"{FILE}: [grid] v_min_pu is not below v_max_pu. Correct one of them.")
    if settings.market.pricing == "fixed" and settings.market.fixed_price is None:
        problems.add(f'{FILE}: [market] pricing = "fixed" needs a fixed_price. Add it.')
