"""A steered fleet of each proxy, which serves on whatever becomes of evictd."""

import os
import secrets
import signal
import time
from pathlib import Path

import proxies
import service
from commands import eventually, pods, run, settle
from traffic import Visitors


def is_steered():
    """Each pod's adapter is heard by the service, steers, and has had its proxy evict just now."""
    expected = [pod for proxy in proxies.PORTS for pod in pods(proxy)]
    caches = service.command("cache list --tenant proxies")
    steering = service.query('evictd_adapter_phase{phase="steering"} == 1')
    purging = service.query('increase(evictd_adapter_purges_total{result="removed"}[6s]) > 0')
    assert len(expected) == 6
    for pod in expected:
        own = [cache for cache in caches if cache["cache"].startswith(pod)]
        assert [(c["client_mode"], c["client_silent"]) for c in own] == [("steering", False)], (
            pod,
            caches,
        )
        assert own[0]["fleet"].startswith(pod.split("-")[0]), own
        assert own[0]["used_bytes"] <= own[0]["capacity_bytes"], own
        for series in [steering, purging]:
            assert any(labels["pod"] == pod for labels, _ in series), (pod, series)


def adapters():
    """The sandbox's /proc shows only what was started in it."""
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if path.read_bytes().startswith(b"/evictd/evictd\0adapt\0"):
                yield int(path.parent.name)
        except OSError:
            continue


def kill_adapters():
    def all_six():
        found = list(adapters())
        assert len(found) == 6, found
        return found

    for _ in range(5):
        for pid in eventually(all_six):
            os.kill(pid, signal.SIGKILL)
        time.sleep(3)


def set_flags(flags):
    for proxy in proxies.PORTS:
        run(f"kubectl set env deployment {proxy} --containers {proxy} EVICTD_FLAGS={flags}")
    for proxy in proxies.PORTS:
        settle(f"deployment/{proxy}")


def give_a_bad_flag():
    set_flags("--no-such-flag")
    time.sleep(5)
    assert "--no-such-flag" in run("kubectl logs deployment/nginx")
    set_flags("")


def delete_the_service_s_pods():
    run("kubectl delete pods -l 'app.kubernetes.io/name in (evictd, evictd-router)'")
    settle("statefulset/evictd")


def rotate_the_token():
    before, token = set(adapters()), secrets.token_hex()
    old = Path("tokens").read_text().split()[-1]
    Path("tokens").write_text(Path("tokens").read_text().replace(old, token))
    run(f"""
        replace() {{ kubectl create secret generic "$@" --dry-run=client -o yaml | kubectl apply -f -; }}
        replace evictd-tokens --from-file tokens
        replace evictd-client --from-literal token={token}
    """)

    def has_reloaded():
        assert all("tokens reloaded" in run(f"kubectl logs {pod}") for pod in pods("evictd"))

    eventually(has_reloaded)
    time.sleep(12)
    eventually(is_steered)
    assert set(adapters()) == before


def check():
    for proxy in proxies.PORTS:
        proxies.deploy(proxy)
    service.install(replicas=2)
    for proxy in proxies.PORTS:
        settle(f"deployment/{proxy}")
    time.sleep(2)
    visitors = [Visitors(proxy, port) for proxy, port in proxies.PORTS.items()]
    for proxy in proxies.PORTS:
        service.follow_guide("Observe", PROXY=proxy)
        service.follow_guide("Steer", PROXY=proxy)
    eventually(is_steered)
    for fault in [kill_adapters, give_a_bad_flag, delete_the_service_s_pods, rotate_the_token]:
        fault()
        began = time.monotonic()
        eventually(is_steered)
        print(f"{fault.__name__}: all steer and evict within {time.monotonic() - began:.0f} s")
        assert not any(own.failures for own in visitors), [own.failures for own in visitors]

    def old_pods_are_forgotten():
        assert len(service.command("cache list --tenant proxies")) == 6

    eventually(old_pods_are_forgotten, 200)
    for own in visitors:
        own.stop()
    print(f"{sum(own.served for own in visitors)} requests were served, and none failed")
