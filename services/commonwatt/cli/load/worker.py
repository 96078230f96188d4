"""One process of the load test: `python -m commonwatt.cli.load.worker FILE`."""

import logging
import pickle
import sys
from contextlib import suppress
from pathlib import Path

from commonwatt.cli import wiring
from commonwatt.core.model.errors import CommonwattError


async def _work(job: Path) -> None:
    names, setup, wires = pickle.loads(job.read_bytes())  # written by our parent, in its own folder
    services = wiring.build(names, setup, wires)
    with wiring.monitored(services, "127.0.0.1", 0) as port:
        async with wiring.market(services, 60):
            print(port, flush=True)
            await wiring.finish(services, strict=True)


def _allow_many_connections() -> None:
    with suppress(ImportError, ValueError):
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


if __name__ == "__main__":
    logging.basicConfig(format="%(levelname)s %(name)s: %(message)s")
    _allow_many_connections()
    try:
        wiring.interruptible(_work(Path(sys.argv[1])))
    except CommonwattError as error:
        sys.exit(str(error))
