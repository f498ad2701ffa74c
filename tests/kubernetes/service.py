"""The service as an operator meets it: through the guide, the command line and Prometheus."""

import json
import os
import re
import urllib.parse
import urllib.request
from pathlib import Path

from commands import REPOSITORY, address_of, run, settle, start, write

# Two cores must hold four replicas, two routers and six proxies.
SMALL = {"requests": {"cpu": "10m", "memory": "64Mi"}}
VALUES = {
    "resources": {**SMALL, "limits": {"memory": "1Gi"}},
    "router": {"resources": SMALL},
    "networkPolicy": {"enabled": True},
    "dashboard": {"enabled": True},
    "caches": [{"tenant": "declared", "cache": "pages", "capacity": "1 GiB"}],
}


def follow_guide(heading, **variables):
    """Runs the shell commands under a heading of the guide."""
    guide = (REPOSITORY / "docs/kubernetes.md").read_text()
    section = re.split(r"\n#+ ", guide.split(f"# {heading}\n")[1])[0]
    script = "".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    assert script
    return run("".join(f"{name}={value}\n" for name, value in variables.items()) + script)


def install(**values):
    Path("values.yaml").write_text(json.dumps(VALUES | values))
    follow_guide("Install")


def scale(replicas):
    follow_guide("Scale", REPLICAS=replicas)
    settle("statefulset/evictd")


def admin_token():
    return Path("tokens").read_text().split()[1]


def command(arguments, service="evictd-api"):
    server = f"--server {address_of(service)}:7070 --token {admin_token()}"
    return json.loads(run(f"timeout 60 {os.environ['EVICTD']} {arguments} {server} --output json"))


def start_prometheus():
    discovery = {"role": "endpoints", "kubeconfig_file": os.environ["KUBECONFIG"]}
    source = "__meta_kubernetes_"
    # As the chart's ServiceMonitor does.
    relabelling = [
        {"source_labels": [f"{source}endpoint_port_name"], "regex": "metrics", "action": "keep"},
        {
            "source_labels": [f"{source}service_label_app_kubernetes_io_name"],
            "regex": "evictd(-adapters|-router)?",
            "action": "keep",
        },
        {"source_labels": [f"{source}service_name"], "target_label": "job"},
        {"source_labels": [f"{source}namespace"], "target_label": "namespace"},
        {"source_labels": [f"{source}pod_name"], "target_label": "pod"},
    ]
    job = {"job_name": "all", "kubernetes_sd_configs": [discovery], "relabel_configs": relabelling}
    config = write(
        "prometheus.json", {"global": {"scrape_interval": "2s"}, "scrape_configs": [job]}
    )
    start("prometheus", f"prometheus --config.file {config} --storage.tsdb.path /run/prometheus")


def query(expression):
    """Each series of the result, as its labels and its value."""
    url = "http://127.0.0.1:9090/api/v1/query?" + urllib.parse.urlencode({"query": expression})
    with urllib.request.urlopen(url) as response:
        result = json.load(response)["data"]["result"]
    return [(series["metric"], float(series["value"][1])) for series in result]
