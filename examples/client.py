#!/usr/bin/env python3
"""An application cache that lets evictd decide what it keeps.

Needs `pip install grpcio grpcio-tools`, and `evictd serve`.
Usage: examples/client.py [HOST:PORT]
"""

import random
import sys
from pathlib import Path

import grpc

# grpcio compiles the API on the fly. A larger program would generate the stubs once.
sys.path.append(str(Path(__file__).resolve().parent.parent / "proto"))
admin_pb, admin_rpc = grpc.protos_and_services("evictd/v1/admin.proto")
decision_pb, decision_rpc = grpc.protos_and_services("evictd/v1/decision.proto")

NAMES = {"tenant": "example", "cache": "python"}
# With several replicas, this header picks the tenant's. A token goes here too:
# ("authorization", "Bearer ...").
HEADERS = [("x-evictd-tenant", NAMES["tenant"])]


def size_of(key: bytes) -> int:
    """Stands in for the size of what the origin returns."""
    return random.Random(key).randint(1_000, 50_000)


def main(address: str) -> None:
    channel = grpc.insecure_channel(address)
    admin = admin_rpc.AdminServiceStub(channel)
    decisions = decision_rpc.DecisionServiceStub(channel)

    config = admin_pb.CacheConfig(capacity_bytes=1_000_000)
    # Unlike PutCache, this keeps what an operator has set, such as groups.
    admin.UpdateCache(admin_pb.UpdateCacheRequest(**NAMES, config=config), metadata=HEADERS)
    # This program starts out holding nothing, whatever the service remembers.
    synced = decisions.Sync(iter([decision_pb.SyncRequest(**NAMES)]), metadata=HEADERS)

    held: set[bytes] = set()
    visitors = random.Random(1)
    for _ in range(50):
        keys = [b"/page/%d" % (1000 * visitors.random() ** 4) for _ in range(100)]
        events = [decision_pb.Event(key=key, size_bytes=size_of(key)) for key in keys]
        # With takes_evictions, the victims of `evictd cache evict` come in the answer too.
        request = decision_pb.RecordRequest(
            **NAMES, events=events, expected_epoch=synced.epoch, takes_evictions=True
        )
        answer = decisions.Record(request, metadata=HEADERS)
        # First the stores, then the victims.
        for key, decision in zip(keys, answer.decisions, strict=True):
            if decision == decision_pb.DECISION_STORE:
                held.add(key)
        for victim in answer.victims:
            held.remove(victim.key)

    stats = decisions.GetStats(decision_pb.GetStatsRequest(**NAMES), metadata=HEADERS)
    print(f"{stats.hits} hits in {stats.requests} requests; holding {len(held)} objects")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7070")
