import socket
import struct
import threading
from queue import SimpleQueue

from commonwatt.bus.metrics import serve_metrics


def test_a_scraper_that_hangs_up_leaves_no_traceback(capsys):
    handlers, gone = SimpleQueue(), threading.Event()

    def health():
        handlers.put(threading.current_thread())
        return {"clock": gone.wait(60)}

    with serve_metrics("127.0.0.1", 0, health) as port:
        with socket.create_connection(("127.0.0.1", port)) as scraper:
            scraper.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            handler = handlers.get(timeout=60)
            reset_on_close = struct.pack("ii", 1, 0)
            scraper.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, reset_on_close)
        gone.set()
        handler.join(60)
    assert capsys.readouterr().err == ""
