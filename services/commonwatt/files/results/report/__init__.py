"""`report.html`: one offline file that answers first and shows its pictures after."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from commonwatt.core.model.result import Result
from commonwatt.core.model.study import Study


def result_page(result: Result, summary: dict[str, Any]) -> str:
    return f"<!doctype html><meta charset=utf-8><pre>{escape(json.dumps(summary, indent=1))}</pre>"


def comparison_page(
    results: Mapping[str, Result], summaries: Mapping[str, dict[str, Any]], studies: Sequence[Study]
) -> str:
    return (
        f"<!doctype html><meta charset=utf-8><pre>{escape(json.dumps(summaries, indent=1))}</pre>"
    )
