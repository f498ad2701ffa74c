"""The checks of tests/cluster. Usage, in tests/sandbox: main.py BINARY [CHECK...]"""

import os
import shutil
import subprocess
import sys

import check_scaling
import check_sidecars
import check_tls
import check_upgrade
import images
import node
import service
import traffic
from commands import REPOSITORY, SCRATCH, run

CHECKS = {
    "sidecars": check_sidecars.check,
    "scaling": check_scaling.check,
    "tls": check_tls.check,
    "upgrade": check_upgrade.check,
}
DIAGNOSIS = f"""
    tail -n 5 {SCRATCH}/*.log | cut -c -300
    kubectl get pods -o wide
    kubectl get events --field-selector type=Warning | tail -n 20
    for pod in $(kubectl get pods -o name); do echo $pod; kubectl logs --tail 12 $pod | cut -c -400; done
"""


def main(binary, *names):
    os.environ["EVICTD"] = shutil.copy(binary, SCRATCH / "evictd").as_posix()
    os.chdir(SCRATCH)
    shutil.copytree(REPOSITORY / "deploy", "deploy")
    node.prepare_namespaces()
    node.start_containerd()
    node.start_control_plane()
    images.load_all(os.environ["EVICTD"])
    node.start_node()
    node.add_volumes(16)
    service.start_prometheus()
    traffic.start_origin()
    for name in names or CHECKS:
        print(f"--- {name}")
        node.enter_namespace(name)
        CHECKS[name]()
        run(f"kubectl delete namespace {name} --wait=false")
    print("All checks passed.")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except BaseException:
        subprocess.run(["timeout", "60", "bash", "-c", DIAGNOSIS], check=False)
        raise
