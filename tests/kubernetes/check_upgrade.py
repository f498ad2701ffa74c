"""From the previous release's Kustomize overlays to this one's, combined."""

import json
import time
from pathlib import Path

import service
from commands import REPOSITORY, address_of, eventually, run, settle
from traffic import Visitors

TENANTS = [f"tenant{number}" for number in range(12)]


def apply_overlay(name, resources, components=(), with_requests=("evictd", "evictd-router")):
    """Only the requests for CPU and memory are changed."""
    path = "/spec/template/spec/containers/0/resources/requests"
    patch = json.dumps([{"op": "replace", "path": path, "value": service.SMALL["requests"]}])
    target = {"kind": "Deployment|StatefulSet", "name": "|".join(with_requests)}
    overlay = {
        "resources": [f"../{own}" for own in resources],
        "components": [f"../{own}" for own in components],
        "patches": [{"target": target, "patch": patch}],
    }
    Path(name).mkdir()
    Path(name, "kustomization.yaml").write_text(json.dumps(overlay))
    run(f"kubectl apply -k {name}")
    settle("statefulset/evictd")
    settle("deployment/evictd-router")


def state():
    keys = ["tenant", "cache", "policy", "capacity_bytes", "objects", "used_bytes"]
    found = []
    for tenant in TENANTS:
        info = service.command(f"cache get --tenant {tenant}", "evictd-router")
        stats = service.command(f"cache stats --tenant {tenant}", "evictd-router")
        found.append([info[key] for key in [*keys, "epoch"]] + [stats["requests"], stats["hits"]])
    return found


def own_images():
    images = run("kubectl get pods -o jsonpath='{..image}'").split()
    return {image for image in images if "evictd:" in image}


def check():
    evictd = REPOSITORY / "target/previous/target/release/evictd"
    run(f"""
        cp -r {REPOSITORY}/target/previous/deploy previous
        printf 'admin one\\ntenant proxies two\\n' > tokens
        kubectl create secret generic evictd-tokens --from-file tokens
        kubectl create secret generic evictd-squid --from-literal token=two
        {evictd} generate --requests 5000 --objects 2000 > trace.csv
    """)
    apply_overlay("before", ["previous/kubernetes/overlays/scale-out"])
    # That router moves tenants until it has found all replicas.
    time.sleep(20)
    server = f"--server {address_of('evictd-router')}:7070 --token one"
    for tenant in TENANTS:
        run(f"{evictd} replay trace.csv --tenant {tenant} --cache default --capacity 5MiB {server}")
    before = state()
    previous_images = own_images()
    assert all(own[-2] == 5000 for own in before), before

    components = [f"deploy/kubernetes/components/{own}" for own in ["scale-out", "squid"]]
    apply_overlay("after", ["deploy/kubernetes/base"], components, ["evictd.*", "squid"])
    assert eventually(state) == before
    assert previous_images and previous_images.isdisjoint(own_images())
    settle("statefulset/squid")
    time.sleep(2)
    visitors = Visitors("squid", 3128)

    def is_steered():
        squid = service.command("cache get --tenant proxies --cache squid-0")
        assert squid["client_mode"] == "steering" and squid["objects"] > 50, squid

    eventually(is_steered)
    visitors.stop()
    run("kubectl exec squid-0 -- /evictd/evictd adapt squid --check")
    print("12 tenants kept their state, and the Squid and scale-out overlays combine")
