"""Running commands in the sandbox, and waiting for things."""

import json
import os
import subprocess
import time
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
SCRATCH = Path(os.environ["SCRATCH"])
NODE = "10.87.0.1"


def run(script, text=None):
    """Returns what a shell script prints, once it has succeeded."""
    command = ["bash", "-euo", "pipefail", "-c", script]
    done = subprocess.run(command, input=text, text=True, capture_output=True, check=False)
    assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
    return done.stdout


def start(name, command):
    """Starts a program, which ends with the sandbox."""
    with open(SCRATCH / f"{name}.log", "a") as log:
        return subprocess.Popen(["bash", "-c", f"exec {command}"], stdout=log, stderr=log)


def write(name, contents):
    path = SCRATCH / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(contents if isinstance(contents, str) else json.dumps(contents))
    return path


def eventually(attempt, seconds=120):
    """Returns what `attempt` does, once it raises nothing."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return attempt()
        except (AssertionError, OSError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.5)


def get(what):
    return json.loads(run(f"kubectl get {what} -o json"))


def apply(*objects):
    run("kubectl apply -f -", json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))


def address_of(service):
    return get(f"service {service}")["spec"]["clusterIP"]


def pods(name):
    """The names of a workload's pods, but for those that are ending."""
    found = get(f"pods -l app.kubernetes.io/name={name}")["items"]
    return [pod["metadata"]["name"] for pod in found if "deletionTimestamp" not in pod["metadata"]]


def settle(workload):
    """Waits until a workload has only new pods, all ready."""
    run(f"kubectl rollout status {workload} --timeout 180s")

    def none_is_ending():
        assert "Terminating" not in run("kubectl get pods")

    eventually(none_is_ending)
