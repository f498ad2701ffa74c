"""Twelve tenants through a rolling restart and changes in the number of replicas."""

import os
import time

import service
from commands import address_of, eventually, get, run, settle, start
from traffic import Application

TENANTS = [f"tenant{number}" for number in range(12)]
UNDISTURBED = "127.0.0.1:7170"


def homes():
    """Each tenant's pod, once Prometheus has each of its series once."""
    series = service.query('evictd_requests_total{namespace="scaling", cache="busy"}')
    assert sorted(labels["tenant"] for labels, _ in series) == sorted(TENANTS), series
    return {labels["tenant"]: labels["pod"] for labels, _ in series}


def definitions():
    listed = service.command("cache list")
    return [
        [cache[key] for key in ["tenant", "cache", "policy", "capacity_bytes"]] for cache in listed
    ]


def restart():
    run("kubectl rollout restart statefulset/evictd")
    settle("statefulset/evictd")


def check():
    service.install(replicas=2)
    evictd = os.environ["EVICTD"]
    server = start("alone", f"{evictd} serve --listen {UNDISTURBED} --metrics-listen 127.0.0.1:0")
    for tenant in TENANTS:
        busy = f"cache put --tenant {tenant} --cache busy --capacity 10MiB"
        eventually(lambda busy=busy: service.command(busy))
        service.command(f"cache put --tenant {tenant} --cache idle --capacity 1GiB --policy gdsf")
        run(f"{evictd} {busy} --server {UNDISTURBED}")
    defined, address = definitions(), f"{address_of('evictd-api')}:7070"
    assert len(defined) == 2 * len(TENANTS) + 1, defined
    clients = [Application(own, service.admin_token(), address, UNDISTURBED) for own in TENANTS]
    time.sleep(10)
    changes = [("a rolling restart", restart)]
    changes += [(f"to {count}", lambda count=count: service.scale(count)) for count in [4, 2, 1, 3]]
    for name, change in changes:
        before = eventually(homes)
        for client in clients:
            client.longest_wait = 0
        change()
        time.sleep(12)
        after, wait = eventually(homes), max(client.longest_wait for client in clients)
        moved = sum(before[tenant] != after[tenant] for tenant in TENANTS)
        print(f"{name}: {moved} of 12 tenants moved, and the longest wait was {wait:.1f} s")
        assert (moved == 0) == (change is restart)
        assert len(set(after.values())) > get("statefulset evictd")["spec"]["replicas"] // 2
        assert eventually(definitions) == defined
        assert not any(own.failures for own in clients), [own.failures for own in clients]
    for client in clients:
        client.stop()
    counts = [client.counts() for client in clients]
    assert [own[0][0] for own in counts] == [own.batches * own.BATCH for own in clients]
    misses, undisturbed = (sum(own[side][1] for own in counts) for side in [0, 1])
    requests = sum(own[0][0] for own in counts)
    print(f"of {requests} requests {misses} missed, and {undisturbed} when undisturbed")
    assert misses <= 1.01 * undisturbed
    server.terminate()
