"""The checks of tests/cluster. Usage, in tests/sandbox: main.py BINARY [CHECK...]"""

import os
import shutil
import subprocess
import sys
import traceback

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
DIAGNOSIS = """
    kubectl get pods
    kubectl get events --field-selector type=Warning | tail -n 8
    for pod in $(kubectl get pods -o name); do echo $pod; kubectl logs --tail 6 $pod | cut -c -400; done
"""


def passes(name):
    print(f"--- {name}")
    node.enter_namespace(name)
    try:
        CHECKS[name]()
    except AssertionError:
        traceback.print_exc()
        subprocess.run(["timeout", "60", "bash", "-c", DIAGNOSIS], check=False)
        return False
    finally:
        traffic.Repeating.stop_all()
        run(f"kubectl delete namespace {name} --wait=false")
    return True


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
    failed = [name for name in names or CHECKS if not passes(name)]
    sys.exit(f"These failed: {failed}" if failed else print("All checks passed."))


if __name__ == "__main__":
    main(*sys.argv[1:])
