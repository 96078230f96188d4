"""Each login's permissions, and the two accounts that hold them.

The broker checks the subject of a message, but not the subject that its answer is sent to. So
prosumer hosts live in an account of their own, where no answer can reach the log's other subjects.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from commonwatt.bus.subjects import (
    DEVICE_RAW,
    DEVICE_READINGS,
    INBOX_STREAM,
    LOG_STREAM,
    subject_of,
    token,
)
from commonwatt.core.model.case import Case
from commonwatt.core.model.errors import InputError
from commonwatt.core.model.roster import Roster

MARKET, HOSTS = "MARKET", "HOSTS"
"""The accounts. The first also names a folder in the broker's store, so it never changes."""
HOST, DEVICE = "host-", "device-"
"""What comes before the token of a host's or a member's name."""
OPERATOR = "operator"

SET_POINTS = "cw.device.*.setpoint"
OPENED, DAY = "cw.fact.clock.opened", "cw.clock.day"
WORKER = "cw.worker.*"
RESTORE = "cw.restore."
FROM_HOSTS = ("intent", "report", "outlook", "dispatched", "bids.*")
HOST_RECORDS = ("readings", "plan", "awards")
BROADCASTS = (OPENED, DAY, "cw.negotiation.lineup", "cw.negotiation.round")


@dataclass(frozen=True)
class Login:
    user: str
    says: Sequence[str]
    hears: Sequence[str]
    never_says: Sequence[str] = ()
    never_hears: Sequence[str] = ()
    mqtt: bool = False
    """MQTT has neither reply subjects nor headers, so these logins are kept to it."""


def logins(case: Case, hosts: int) -> list[Login]:
    roster = Roster.of(case, hosts)
    return [*_services(), _meters(case), *_hosts(roster), *_devices(case)]


def recalls(user: str) -> bool:
    """Whether this login reads the log through a service."""
    return user in ("dso", "clustering", "console") or user.startswith(HOST)


def may_recall(user: str, subject: str) -> bool:
    if user.startswith(HOST):
        kinds = (*HOST_RECORDS, "commitment")
        return subject in (f"cw.log.{kind}.{user.removeprefix(HOST)}" for kind in kinds)
    return user == "console" or subject == "cw.log.day"


def _api(stream: str, *calls: str) -> list[str]:
    return [f"$JS.API.STREAM.{call}.{stream}" for call in calls]


def _follows(stream: str) -> list[str]:
    return [f"$JS.API.CONSUMER.CREATE.{stream}.>", f"$JS.API.CONSUMER.MSG.NEXT.{stream}.*"]


def _answers(*users: str) -> list[str]:
    return [f"_INBOX.{user}.>" for user in users]


def _services() -> Iterator[Login]:
    keeps_log = _api(LOG_STREAM, "INFO", "CREATE", "MSG.GET")
    # `_R_` is where the broker takes an answer that is bound for another account.
    recalls_for = [*_follows(LOG_STREAM), *_answers("dso", "clustering", "console"), "_R_.>"]
    recall_requests = ["cw.recall.>", WORKER]
    says = {
        "clock": ["cw.log.clock.*", DAY, "cw.time", *keeps_log, *recalls_for],
        "gateway": [
            "cw.log.readings.*",
            DEVICE_RAW,
            *keeps_log,
            *_api(INBOX_STREAM, "INFO", "CREATE", "UPDATE"),
            *_follows(INBOX_STREAM),
        ],
        "negotiation": ["cw.negotiation.*"],
        "dso": [
            "cw.log.awards.*",
            "cw.log.verdict",
            "cw.dso.check",
            "cw.dso.check.large",
            "cw.auction.request",
            "cw.auction.request.large",
            WORKER,
            *_answers("dso", "clustering"),
        ],
        "auction": ["cw.auction.call.*", *_answers("dso")],
        "clustering": ["cw.log.plan.*", "cw.log.day", "cw.planner.>", "cw.dso.>", WORKER],
        "planner": _answers("clustering"),
        "ledger": [
            "cw.log.membership",
            "cw.log.settlement",
            "cw.ledger.status",
            *keeps_log,
            *recalls_for,
            *_api(INBOX_STREAM, "PURGE"),
        ],
        "console": ["cw.ledger.bill", "cw.disturbance", *_api(LOG_STREAM, "INFO", "MSG.GET")],
        OPERATOR: [f"{RESTORE}>", *_api(LOG_STREAM, "INFO", "CREATE", "UPDATE")],
    }
    hears = {
        "clock": [
            "cw.fact.clock.*",
            "cw.fact.day",
            "cw.host.*.dispatched",
            "cw.ledger.status",
            *recall_requests,
        ],
        "gateway": [OPENED],
        "negotiation": [OPENED, "cw.host.*.intent", "cw.host.*.report"],
        "dso": [OPENED, "cw.fact.day", "cw.fact.commitment.*", "cw.dso.>", WORKER],
        "auction": ["cw.auction.request", "cw.auction.request.large", "cw.host.*.bids.*", WORKER],
        "clustering": [DAY, "cw.fact.day", "cw.host.*.outlook"],
        "planner": ["cw.planner.>", WORKER],
        "ledger": [
            "cw.ledger.bill",
            "cw.ledger.bill.large",
            "cw.negotiation.outcome",
            *recall_requests,
        ],
        "console": [
            "cw.fact.>",
            "cw.negotiation.>",
            "cw.ledger.status",
            DAY,
            "cw.host.*.dispatched",
            "cw.auction.call.*",
        ],
        OPERATOR: [],
    }
    for user in says:
        asks = [f"cw.recall.{user}"] if recalls(user) else []
        never = ["cw.dso.check", "cw.dso.check.>"] if user == "clustering" else []
        yield Login(user, [*says[user], *asks], [*hears[user], *_answers(user)], never)


def _meters(case: Case) -> Login:
    """The simulator speaks for the members that have no real device."""
    real = [token(device.member) for device in case.devices]
    return Login(
        "meters",
        says=[DEVICE_READINGS],
        hears=[SET_POINTS, "cw.time", "cw.disturbance"],
        never_says=[DEVICE_READINGS.replace("*", member) for member in real],
        never_hears=[SET_POINTS.replace("*", member) for member in real],
        mqtt=True,
    )


def _hosts(roster: Roster) -> Iterator[Login]:
    for name, members in roster.members.items():
        host = token(name)
        user = HOST + host
        says = [f"cw.host.{host}.{kind}" for kind in (*FROM_HOSTS, "to.*")]
        says += [f"cw.log.commitment.{host}", f"cw.recall.{token(user)}"]
        says += [SET_POINTS.replace("*", token(member)) for member in members]
        hears = [f"cw.fact.{kind}.{host}" for kind in HOST_RECORDS]
        hears += [f"cw.host.*.to.{host}", f"cw.auction.call.{host}", *BROADCASTS, *_answers(user)]
        # A host in a service's queue group would take that service's share of the ticks.
        yield Login(user, says, hears, never_hears=[f"{OPENED} >", f"{DAY} >"])


def _devices(case: Case) -> Iterator[Login]:
    if problems := [
        f"devices.csv, member {device.member!r}: the topic {device.topic!r} {fault}."
        for device in case.devices
        if (fault := topic_fault(device.topic))
    ]:
        raise InputError(*problems)
    own = {device.member: [subject_of(device.topic)] for device in case.devices}
    for name in case.names:
        member = token(name)
        says = [DEVICE_READINGS.replace("*", member), *own.get(name, [])]
        yield Login(DEVICE + member, says, [SET_POINTS.replace("*", member), "cw.time"], mqtt=True)


def topic_fault(topic: str) -> str:
    """Why a device may not have this topic on our broker, with the remedy; empty if it may."""
    levels = topic.split("/")
    if levels[0] in ("cw", "_INBOX", "_R_") or topic.startswith("$"):
        return f"begins with {levels[0]!r}, which the market keeps for itself. Choose another"
    if {"*", ">"} & set(levels) or {"+", "#", " "} & set(topic) or not topic.isprintable():
        return "has a wildcard, a space or a control character. Give the device a plain topic"
    return ""


def accounts(everyone: Sequence[Login], secrets: Mapping[str, str]) -> dict[str, Any]:
    """The `accounts` block of the broker's configuration."""
    inward = [f"cw.host.*.{kind}" for kind in FROM_HOSTS] + ["cw.log.commitment.*", SET_POINTS]
    outward = [*BROADCASTS, "cw.auction.call.*", *(f"cw.fact.{kind}.*" for kind in HOST_RECORDS)]
    users: dict[bool, list[dict[str, Any]]] = {True: [], False: []}
    for login in everyone:
        users[login.user.startswith(HOST)].append(_user(login, secrets[login.user]))
    return {
        MARKET: {
            "jetstream": "enabled",
            "exports": [
                *({"service": subject} for subject in inward),
                {"service": "cw.recall.*", "response_type": "stream"},
                *({"stream": subject} for subject in outward),
            ],
            "users": users[False],
        },
        HOSTS: {
            "imports": [
                {kind: {"account": MARKET, "subject": subject}}
                for kind, listed in (("service", [*inward, "cw.recall.*"]), ("stream", outward))
                for subject in listed
            ],
            "users": users[True],
        },
    }


def _user(login: Login, secret: str) -> dict[str, Any]:
    def rule(allow: Sequence[str], deny: Sequence[str]) -> dict[str, list[str]]:
        return {"allow": list(allow)} | ({"deny": list(deny)} if deny else {})

    return {
        "user": login.user,
        "password": secret,
        "allowed_connection_types": ["MQTT" if login.mqtt else "STANDARD"],
        "permissions": {
            "publish": rule(login.says, login.never_says),
            "subscribe": rule(login.hears, login.never_hears),
        },
    }
