"""An origin, and clients of the proxies and of the service. All stay within the sandbox."""

import http.client
import http.server
import random
import sys
import threading
import time

import grpc
from commands import NODE, REPOSITORY, address_of

sys.path.append(str(REPOSITORY / "proto"))
decision_pb, decision_rpc = grpc.protos_and_services("evictd/v1/decision.proto")

MAX_SECONDS = 1800


def body_of(number):
    return random.Random(number).randbytes(20_000 + number * 7919 % 200_000)


class Origin(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = body_of(int(self.path.rsplit("/", 1)[1]))
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=86400")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def start_origin():
    server = http.server.ThreadingHTTPServer((NODE, 80), Origin)
    threading.Thread(target=server.serve_forever, daemon=True).start()


class Repeating(threading.Thread):
    """Calls `step` until it is stopped."""

    def __init__(self, pause):
        super().__init__(daemon=True)
        self.pause, self.stopping, self.failures = pause, threading.Event(), []

    @classmethod
    def stop_all(cls):
        for thread in threading.enumerate():
            if isinstance(thread, cls):
                thread.stopping.set()

    def run(self):
        deadline = time.monotonic() + MAX_SECONDS
        while not self.stopping.wait(self.pause) and time.monotonic() < deadline:
            try:
                self.step()
            except (AssertionError, OSError, http.client.HTTPException, grpc.RpcError) as error:
                self.failures.append(f"{time.strftime('%X')} {error!r}")

    def stop(self):
        assert self.is_alive()
        self.stopping.set()
        self.join()
        assert not self.failures, self.failures


class Visitors(Repeating):
    """Requests through a proxy's Service, each on a new connection and none tried twice."""

    def __init__(self, service, port):
        super().__init__(0.04)
        self.address, self.random, self.served = (address_of(service), port), random.Random(1), 0
        self.start()

    def step(self):
        number = int(2000 * self.random.random() ** 3)
        connection = http.client.HTTPConnection(*self.address, timeout=10)
        connection.request("GET", f"http://{NODE}/{number}")
        response = connection.getresponse()
        assert response.status == 200 and response.read() == body_of(number), response.status
        connection.close()
        self.served += 1


class Application(Repeating):
    """One tenant's client. It sends each batch until it is answered, and then to an undisturbed server."""

    BATCH = 200

    def __init__(self, tenant, token, address, undisturbed_address):
        super().__init__(0.25)
        options = [("grpc.max_reconnect_backoff_ms", 1000), ("grpc.use_local_subchannel_pool", 1)]
        self.stubs = [
            decision_rpc.DecisionServiceStub(grpc.insecure_channel(own, options))
            for own in [address, undisturbed_address]
        ]
        self.headers = [("x-evictd-tenant", tenant), ("authorization", f"Bearer {token}")]
        self.names, self.random = {"tenant": tenant, "cache": "busy"}, random.Random(tenant)
        self.batches, self.longest_wait = 0, 0.0
        self.start()

    def step(self):
        numbers = [int(20_000 * self.random.random() ** 3) for _ in range(self.BATCH)]
        events = [{"key": b"/%d" % n, "size_bytes": 1000 + n * 7919 % 20_000} for n in numbers]
        request = decision_pb.RecordRequest(
            **self.names, events=events, writer_id="test", sequence=self.batches + 1
        )
        began = time.monotonic()
        while True:
            try:
                self.stubs[0].Record(request, metadata=self.headers, timeout=60)
                break
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.UNAVAILABLE or time.monotonic() > began + 120:
                    raise
                time.sleep(0.1)
        self.longest_wait = max(self.longest_wait, time.monotonic() - began)
        self.stubs[1].Record(request, metadata=self.headers)
        self.batches += 1

    def counts(self):
        """Requests and misses, in the cluster and on the undisturbed server."""
        request = decision_pb.GetStatsRequest(**self.names)
        both = [stub.GetStats(request, metadata=self.headers) for stub in self.stubs]
        return [(stats.requests, stats.requests - stats.hits) for stats in both]
