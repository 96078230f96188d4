"""Writes the wire contract from the message models: `python -m commonwatt.bus.proto FOLDER`."""

import json
import pkgutil
import sys
from importlib import import_module
from inspect import cleandoc
from pathlib import Path
from string import Formatter
from typing import Any

from commonwatt.bus import messages, subjects
from commonwatt.bus.messages.base import Message

MQTT_SUBJECTS = ("cw.device.", "cw.time", "cw.disturbance")
DESCRIPTION = (
    "Payloads are JSON, and each has its version in `v`. A parameter is text with every byte "
    "outside A-Z, a-z, 0-9, _ and - written as %XX. What is published under `cw.log.` is stored, "
    "and then repeated under `cw.fact.`. A payload over 512 KiB travels in parts, each with the "
    "header `Cw-Part: ID NUMBER COUNT`. A message with no channel is the reply to a request."
)


def kinds() -> list[type[Message]]:
    found: set[type[Message]] = set()
    for entry in pkgutil.iter_modules(messages.__path__):
        if entry.name != "base":
            module = import_module(f"{messages.__name__}.{entry.name}")
            classes = (value for value in vars(module).values() if isinstance(value, type))
            found |= {
                c for c in classes if issubclass(c, Message) and c.__module__ == module.__name__
            }
    return sorted(found, key=lambda kind: kind.__name__)


def contract() -> dict[str, str]:
    """The text of each file, by its path inside `proto/`."""
    files = {f"schemas/{kind.__name__}.json": _schema(kind) for kind in kinds()}
    files["asyncapi.json"] = _asyncapi()
    return {
        path: json.dumps(content, indent=1, sort_keys=True) + "\n"
        for path, content in files.items()
    }


def _schema(kind: type[Message]) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **kind.model_json_schema()}


def _asyncapi() -> dict[str, Any]:
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Commonwatt", "version": "1", "description": DESCRIPTION},
        "defaultContentType": "application/json",
        "servers": {
            "bus": {"host": "localhost:4222", "protocol": "nats"},
            "devices": {"host": "localhost:1883", "protocol": "mqtt", "protocolVersion": "3.1.1"},
        },
        "channels": {kind.__name__: _channel(kind) for kind in kinds() if kind.SUBJECT},
        "components": {"messages": {kind.__name__: _message(kind) for kind in kinds()}},
    }


def _channel(kind: type[Message]) -> dict[str, Any]:
    on_mqtt = kind.SUBJECT.startswith(MQTT_SUBJECTS)
    fields = [name for _, name, _, _ in Formatter().parse(kind.SUBJECT) if name]
    return {
        "address": subjects.topic_of(kind.SUBJECT) if on_mqtt else kind.SUBJECT,
        "servers": [{"$ref": f"#/servers/{'devices' if on_mqtt else 'bus'}"}],
        "parameters": {name: {"location": f"$message.payload#/{name}"} for name in fields},
        "messages": {kind.__name__: {"$ref": f"#/components/messages/{kind.__name__}"}},
    }


def _message(kind: type[Message]) -> dict[str, Any]:
    return {
        "name": kind.__name__,
        "description": cleandoc(kind.__doc__ or ""),
        "payload": {"$ref": f"schemas/{kind.__name__}.json"},
    }


def main(folder: Path) -> None:
    (folder / "schemas").mkdir(parents=True, exist_ok=True)
    for old in folder.glob("schemas/*.json"):
        old.unlink()
    for path, text in contract().items():
        (folder / path).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
