"""A private certificate authority and the brokers' certificate, made with the `openssl` program."""

import ipaddress
import re
import secrets
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from commonwatt.bus.access.folder import write_private
from commonwatt.core.model.errors import CommonwattError, InputError

AUTHORITY, AUTHORITY_KEY = "ca.pem", "ca.key"
CERTIFICATE, KEY = "server.pem", "server.key"
AUTHORITY_DAYS, CERTIFICATE_DAYS = 7300, 825

_HOST_NAME = re.compile(r"[A-Za-z0-9_](?:[A-Za-z0-9_.-]{0,251}[A-Za-z0-9])?")
_SETTINGS = """
[req]
distinguished_name = none
[none]
[authority]
basicConstraints = critical, CA:true, pathlen:0
keyUsage = critical, keyCertSign, cRLSign
subjectKeyIdentifier = hash
[broker]
basicConstraints = critical, CA:false
keyUsage = critical, digitalSignature, keyEncipherment
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
subjectAltName = {names}
"""


def check_tls(folder: Path, names: Sequence[str]) -> str:
    """The names as a certificate lists them. Raises InputError if it cannot be made."""
    if not shutil.which("openssl"):
        raise InputError(
            f"--tls needs the openssl program. Install it, or put your own {CERTIFICATE}, {KEY} "
            f"and {AUTHORITY} into {folder}."
        )
    foreign = [name for name in (AUTHORITY, CERTIFICATE) if (folder / name).exists()]
    if foreign and not (folder / AUTHORITY_KEY).exists():
        raise InputError(
            f"{folder / foreign[0]} is there, but {AUTHORITY_KEY} is not. Put that back, or leave "
            "--tls out to keep the certificate as it is."
        )
    return ", ".join(dict.fromkeys(map(_listed, [*names, "localhost", "127.0.0.1", "::1"])))


def write_certificate(folder: Path, names: Sequence[str]) -> None:
    """A new certificate for these names. The authority stays, so clients need no new file."""
    listed, folder = check_tls(folder, names), folder.resolve()
    with tempfile.TemporaryDirectory(prefix="commonwatt-") as scratch:

        def openssl(words: str, *more: object) -> None:
            command = ["openssl", *words.split(), *map(str, more)]
            done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
            if done.returncode:
                raise CommonwattError(f"openssl failed: {done.stderr.strip()}")

        def keep(*files: str) -> None:
            for name in files:
                write_private(folder / name, Path(scratch, name).read_text())

        Path(scratch, "settings").write_text(_SETTINGS.format(names=listed))
        # RSA, because small meters' TLS libraries often know nothing else.
        request = "req -config settings -new -newkey rsa:2048 -nodes -sha256"
        if not (folder / AUTHORITY).exists():
            openssl(
                f"{request} -x509 -extensions authority -days {AUTHORITY_DAYS} "
                f"-keyout {AUTHORITY_KEY} -out {AUTHORITY} -subj",
                f"/CN=Commonwatt authority {secrets.token_hex(4)}",
            )
            keep(AUTHORITY_KEY, AUTHORITY)
        openssl(f"{request} -keyout {KEY} -out request -subj", "/CN=Commonwatt broker")
        openssl(
            f"x509 -req -in request -sha256 -extfile settings -extensions broker -out {CERTIFICATE}"
            f" -days {CERTIFICATE_DAYS} -set_serial {secrets.randbits(120)}",
            *("-CA", folder / AUTHORITY, "-CAkey", folder / AUTHORITY_KEY),
        )
        keep(KEY, CERTIFICATE)


def _listed(name: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(name.partition('%')[0])}"
    except ValueError:
        if not _HOST_NAME.fullmatch(name):
            raise InputError(
                f"--tls {name!r}: give a host name or an address, with no scheme and no port."
            ) from None
    return f"DNS:{name}"
