"""Test hosts: network namespaces on a switch of their own, with no route to anywhere else."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from commonwatt.bus.processes import child
from tests.support import COMMAND


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


class Machines:
    def __init__(self, stack, logs):
        self._stack, self._logs, self._prefix = stack, logs, f"commonwatt-{os.getpid()}-"
        self._switch = self._namespace("switch")
        ip(f"-n {self._switch} link add bridge0 up type bridge")

    def _namespace(self, name):
        ip(f"netns add {self._prefix}{name}")
        self._stack.callback(ip, f"netns del {self._prefix}{name}")
        return self._prefix + name

    def add(self, name, address):
        own = self._namespace(name)
        ip(f"-n {self._switch} link add {name} type veth peer name eth0 netns {own}")
        ip(f"-n {own} address add {address}/24 dev eth0")
        ip(f"-n {own} link set eth0 up")
        ip(f"-n {own} link set lo up")
        ip(f"-n {self._switch} link set dev {name} up master bridge0")

    def cut(self, name):
        """Packets vanish, and neither end is told: as when a machine loses power."""
        ip(f"-n {self._switch} link set dev {name} nomaster")

    def mend(self, name):
        ip(f"-n {self._switch} link set dev {name} master bridge0")

    def start(self, name, settings, *arguments):
        command = ["ip", "netns", "exec", self._prefix + name, *COMMAND, *map(str, arguments)]
        log = self._stack.enter_context((self._logs / f"{name}.log").open("ab"))
        return self._stack.enter_context(
            child(command, env=os.environ | settings, stdout=log, stderr=log)
        )


@contextmanager
def machines(logs):
    if not shutil.which("ip") or os.geteuid() != 0:
        pytest.skip("test hosts need root and iproute2")
    with ExitStack() as stack:
        try:
            made = Machines(stack, logs)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces: {error.stderr.decode().strip()}")
        yield made
