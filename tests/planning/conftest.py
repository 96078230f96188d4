import pytest

from commonwatt.bus.broker import embedded_broker


@pytest.fixture
def endpoint():
    with embedded_broker() as broker:
        yield broker.endpoint
