"""Read a case folder."""

import csv
import tomllib
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from commonwatt.core.model.case import Case, Tariff
from commonwatt.core.model.members import Device, EvSession, Member
from commonwatt.core.model.settings import Settings
from commonwatt.files.spreadsheet import plain_text


def read_case(folder: Path) -> Case:
    def rows(name: str) -> list[dict[str, str]]:
        if not (folder / name).exists():
            return []
        with (folder / name).open(encoding="utf-8") as file:
            return [
                {plain_text(k): plain_text(v) for k, v in row.items()}
                for row in csv.DictReader(file)
            ]

    def moment(text: str) -> int:
        return int(datetime.fromisoformat(text).timestamp())

    def record(kind: Any, row: dict[str, str]) -> Any:
        values: dict[str, Any] = {}
        for field in fields(kind):
            if text := row.get("member" if field.name == "name" else field.name):
                read: Any = {int: moment, bool: "yes".__eq__}.get(field.type, str)  # type: ignore
                values[field.name] = float(text) if "float" in str(field.type) else read(text)
        return kind(**values)

    def series(name: str, columns: list[str]) -> Any:
        table = rows(name) or [{}] * len(starts)
        return np.array([[float(row.get(c, 0)) for c in columns] for row in table])

    values = tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
    if "grid" in values:
        values["grid"]["file"] = (folder / values["grid"]["file"]).resolve()
    members = tuple(record(Member, row) for row in rows("members.csv"))
    names = [member.name for member in members]
    starts = np.array([moment(row["time"]) for row in rows("prices.csv")])
    tariffs = {
        name: Tariff(*series("prices.csv", [f"{s}:{name}".rstrip(":") for s in ("buy", "sell")]).T)
        for name in sorted({member.retailer for member in members})
    }
    return Case(
        Settings(**values),
        members,
        starts,
        series("demand.csv", names),
        series("generation.csv", names),
        tariffs,
        tuple(record(EvSession, row) for row in rows("ev_sessions.csv")),
        series("reactive.csv", names) if (folder / "reactive.csv").exists() else None,
        tuple(record(Device, row) for row in rows("devices.csv")),
    )
