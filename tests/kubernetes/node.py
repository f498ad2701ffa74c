"""A one-node cluster, whose parts run as plain processes in the sandbox."""

import os
import secrets

from commands import NODE, SCRATCH, apply, eventually, run, start, write

SERVICES = "10.96.0.0/16"
PODS = "10.88.0.0/16"
CONTAINERD = "/run/containerd/containerd.sock"
# The kubelet insists on these values, and would otherwise set them for the whole host.
KUBELET_SYSCTLS = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1000000,
    "kernel/keys/root_maxbytes": 25000000,
}


def prepare_namespaces():
    for name, value in KUBELET_SYSCTLS.items():
        run(f"mount --bind {write(f'sysctl/{name}', str(value))} /proc/sys/{name}")
    run(f"""
        for directory in /var/lib /var/log; do
            mkdir -p {SCRATCH}$directory && mount --bind {SCRATCH}$directory $directory
        done
        mount --make-rshared /
        hostname node
        ip link add node type bridge && ip address add {NODE}/24 dev node && ip link set node up
        ip route add {SERVICES} dev node
        echo 1 > /proc/sys/net/ipv4/ip_forward
    """)


def start_containerd():
    network = {"type": "host-local", "subnet": PODS, "routes": [{"dst": "0.0.0.0/0"}]}
    plugins = [{"type": "ptp", "ipam": network}]
    write("cni/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": plugins})
    settings = f"""
        version = 2
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "pause:1"
        restrict_oom_score_adj = true
        disable_apparmor = true
        cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "{SCRATCH}/cni" }}
    """
    start("containerd", f"containerd --config {write('containerd.toml', settings)}")
    eventually(lambda: run("ctr version"))


def start_control_plane():
    token, key = secrets.token_hex(), SCRATCH / "accounts.key"
    run(f"openssl genrsa -out {key} 2048")
    start(
        "etcd",
        "etcd --data-dir /run/etcd",
    )
    start(
        "apiserver",
        f"""kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir {SCRATCH}/certs \
            --advertise-address {NODE} --service-cluster-ip-range {SERVICES} \
            --token-auth-file {write("users.csv", f"{token},admin,admin,system:masters")} \
            --authorization-mode RBAC --kubelet-preferred-address-types InternalIP \
            --service-account-issuer https://kubernetes.default.svc \
            --service-account-key-file {key} --service-account-signing-key-file {key}""",
    )
    config, authority = SCRATCH / "kubeconfig", SCRATCH / "certs/apiserver.crt"
    os.environ["KUBECONFIG"] = str(config)
    run(f"""
        kubectl config set-cluster test --server https://{NODE}:6443 --certificate-authority {authority}
        kubectl config set-credentials admin --token {token}
        kubectl config set-context test --cluster test --user admin
        kubectl config use-context test
    """)
    eventually(lambda: run("kubectl get --raw /readyz"))
    alone = f"--kubeconfig {config} --leader-elect=false --secure-port 0"
    start("scheduler", f"kube-scheduler {alone}")
    start(
        "controllers",
        f"""kube-controller-manager {alone} --root-ca-file {authority} \
            --service-account-private-key-file {key} --flex-volume-plugin-dir {SCRATCH}/plugins""",
    )


def start_node():
    config = os.environ["KUBECONFIG"]
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "containerRuntimeEndpoint": f"unix://{CONTAINERD}",
        "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
        "authorization": {"mode": "AlwaysAllow"},
        "clusterDNS": [NODE],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "cgroupsPerQOS": False,
        "enforceNodeAllocatable": [],
        "evictionHard": {"memory.available": "100Mi"},
        "imageGCHighThresholdPercent": 100,
        "failSwapOn": False,
        "oomScoreAdj": 0,
        "protectKernelDefaults": True,
        "volumePluginDir": f"{SCRATCH}/plugins",
        # A changed Secret reaches the pods in seconds, where it would take a minute.
        "syncFrequency": "5s",
    }
    path = write("kubelet.json", kubelet)
    start("kubelet", f"kubelet --config {path} --kubeconfig {config} --node-ip {NODE}")
    start(
        "proxy",
        f"""kube-proxy --kubeconfig {config} --cluster-cidr {PODS} --conntrack-max-per-core 0 \
            --oom-score-adj 0""",
    )
    corefile = f"""cluster.local {{
        bind {NODE}
        kubernetes {{
            kubeconfig {config} test
        }}
    }}"""
    start("dns", f"coredns -conf {write('Corefile', corefile)}")
    eventually(lambda: run("kubectl wait node/node --for condition=Ready --timeout 5s"))


def add_volumes(count):
    for number in range(count):
        path = SCRATCH / f"volumes/{number}"
        path.mkdir(parents=True)
        path.chmod(0o777)
        spec = {
            "capacity": {"storage": "10Gi"},
            "accessModes": ["ReadWriteOnce"],
            "hostPath": {"path": str(path)},
        }
        name = {"name": f"volume-{number}"}
        apply({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": name, "spec": spec})


def enter_namespace(name):
    """Makes a namespace that enforces the restricted Pod Security level, and works in it."""
    run(f"""
        kubectl create namespace {name}
        kubectl label namespace {name} pod-security.kubernetes.io/enforce=restricted
        kubectl config set-context --current --namespace {name}
    """)
