"""Who may see and do what. Other sites' pages get nothing; bills and actions may need a token."""

import ipaddress
import secrets
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.rstrip(".") == "localhost"


@dataclass(frozen=True)
class Guard:
    on_loopback: bool
    token: str

    def admit(self, headers: Headers) -> None:
        """Refuse a call to the API that another site's page has made."""
        host, origin = headers.get("host", ""), headers.get("origin")
        site = headers.get("sec-fetch-site", "none")
        # A page can point its own name at 127.0.0.1, and is then of the same origin as we are.
        if self.on_loopback and not self.token and not is_loopback(_name_in(host)):
            raise HTTPException(
                403, "Open the console as localhost. For another name, give it a --console-token."
            )
        # A proxy may rewrite Host, so the browser's own word that the page is ours comes first.
        foreign = origin is not None and origin.partition("://")[2] != host
        if site != "same-origin" and (foreign or site != "none"):
            raise HTTPException(403, "Pages of other sites may not use the console.")

    def trusts(self, headers: Headers) -> bool:
        """Whether the caller may see bills and act."""
        if not self.token:
            return self.on_loopback and not any(name in headers for name in PROXY_HEADERS)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and secrets.compare_digest(
            given.strip().encode(), self.token.encode()
        )

    def insist(self, headers: Headers) -> None:
        if self.trusts(headers):
            return
        if self.token:
            raise HTTPException(
                401, "This needs the console's token.", {"WWW-Authenticate": "Bearer"}
            )
        raise HTTPException(
            403, "Bills and actions are off. Start the console with a --console-token."
        )


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
