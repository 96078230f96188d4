"""`commonwatt credentials`: a login for each service, host and device of a case."""

from pathlib import Path
from typing import Annotated

import typer

from commonwatt.cli import market_options as market


def credentials(
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The credentials folder.")],
    case: Annotated[
        Path | None, typer.Argument(metavar="[CASE]", help="By default the demo's.")
    ] = None,
    hosts: market.Hosts = 1,
    tls: Annotated[
        list[str] | None,
        typer.Option(
            "--tls", metavar="NAME", help="Turn TLS on. Repeat it for each name of a broker."
        ),
    ] = None,
) -> None:
    """Make secrets and permissions. Run it again when members come or go: secrets are kept."""
    from commonwatt.bus.access import certificates
    from commonwatt.bus.access.folder import REVOKED, write_credentials
    from commonwatt.bus.access.logins import logins
    from commonwatt.files.builtin import demo_case
    from commonwatt.files.cases import read_case

    everyone = logins(demo_case(0, days=1) if case is None else read_case(case), hosts)
    names = [name.strip() for given in tls or () for name in given.split(",")]
    if names:
        certificates.check_tls(out, names)
    changes = write_credentials(out, everyone)
    if names:
        certificates.write_certificate(out, names)
    secure = (out / certificates.CERTIFICATE).exists()
    print(
        f"{len(everyone)} logins in {out}, {len(changes.added)} of them new. "
        f"TLS is {'on' if secure else 'off'}."
    )
    if changes.removed:
        more = ", ..." if len(changes.removed) > 5 else ""
        print(
            f"Revoked {len(changes.removed)}: {', '.join(changes.removed[:5])}{more}. "
            f"Their secrets are in {out / REVOKED}."
        )
