"""A Deployment of each proxy, as its operator might have it before evictd."""

from commands import NODE, apply

PORTS = {"squid": 3128, "nginx": 8080, "varnish": 80}
USERS = {"squid": 13, "nginx": 33, "varnish": 65532}
COMMANDS = {
    "squid": "squid -N -z -f /etc/own/conf && exec squid -N -f /etc/own/conf",
    "nginx": "exec nginx -e stderr -c /etc/own/conf",
    "varnish": "exec varnishd -F -j none -a :80 -f /etc/own/conf -s malloc,12m"
    " -p vsl_mask=+ExpKill,+Hash -p vsl_reclen=4084b",
}
CONFIGURATIONS = {
    "squid": """
        http_port 3128
        pid_filename none
        cache_log /dev/stderr
        netdb_filename none
        pinger_enable off
        shutdown_lifetime 1 seconds
        max_filedescriptors 1024
        visible_hostname proxy.test
        cache_mem 0
        cache_dir ufs /var/spool/squid 12 4 16
        include /etc/evictd/evictd.conf
        http_access allow all
    """,
    "nginx": f"""
        load_module /usr/lib/nginx/modules/ngx_http_cache_purge_module.so;
        daemon off;
        pid /tmp/nginx.pid;
        events {{}}
        http {{
            access_log off;
            proxy_cache_path /var/lib/nginx/site levels=1 keys_zone=site:10m max_size=12m inactive=7d;
            include /etc/evictd/evictd.conf;
            server {{ listen 8080; location / {{ proxy_cache site; proxy_pass http://{NODE}; }} }}
        }}
    """,
    "varnish": f"""vcl 4.1;
        backend origin {{ .host = "{NODE}"; }}
        include "/etc/evictd/evictd.conf";
    """,
}
WRITABLE = ["/tmp", "/var/spool/squid", "/var/log/squid", "/var/lib/nginx", "/var/lib/varnish"]


def named(kind, name, **rest):
    version = "apps/v1" if kind == "Deployment" else "v1"
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **rest}


def deploy(proxy):
    labels = {"app.kubernetes.io/name": proxy}
    sources = {path: {"emptyDir": {}} for path in WRITABLE}
    sources["/etc/own"] = {"configMap": {"name": proxy}}
    sources["/etc/evictd"] = {"configMap": {"name": f"{proxy}-evictd"}}
    name_of = {path: path.strip("/").replace("/", "-") for path in sources}
    container = {
        "name": proxy,
        "image": "debian:proxies",
        "command": ["sh", "-c", COMMANDS[proxy]],
        "readinessProbe": {"tcpSocket": {"port": PORTS[proxy]}, "periodSeconds": 1},
        "lifecycle": {"preStop": {"sleep": {"seconds": 4}}},
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [{"name": name_of[path], "mountPath": path} for path in sources],
    }
    pod = {
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": USERS[proxy],
            "runAsGroup": USERS[proxy],
            "seccompProfile": {"type": "RuntimeDefault"},
            # Varnish listens on 80, as its official image does. Later runtimes set this for each pod.
            "sysctls": [{"name": "net.ipv4.ip_unprivileged_port_start", "value": "0"}],
        },
        "containers": [container],
        "volumes": [{"name": name_of[path], **source} for path, source in sources.items()],
    }
    template = {"metadata": {"labels": labels}, "spec": pod}
    spec = {"replicas": 2, "selector": {"matchLabels": labels}, "template": template}
    apply(
        named("ConfigMap", proxy, data={"conf": CONFIGURATIONS[proxy]}),
        named("ConfigMap", f"{proxy}-evictd", data={"evictd.conf": ""}),
        named("Deployment", proxy, spec=spec),
        named("Service", proxy, spec={"selector": labels, "ports": [{"port": PORTS[proxy]}]}),
    )
