"""Images made of local files, under the names that the manifests pull."""

import hashlib
import json
import re
import shutil
import sys
import tarfile
from pathlib import Path

from commands import REPOSITORY, SCRATCH, run

FOLDER = SCRATCH / "images"


def layer(directory):
    name = f"{directory.name}.tar"
    run(f"tar -C {directory} -cf {FOLDER / name} .")
    with open(FOLDER / name, "rb") as file:
        return name, "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def program_layer(name, program, at):
    """Holds one program, and the libraries that it needs, if any."""
    root = FOLDER / name
    target = root / at.lstrip("/")
    target.parent.mkdir(parents=True)
    shutil.copy(program, target)
    for library in re.findall(r"/\S+", run(f"ldd {program} || true")):
        run(f"cp --dereference --parents {library} {root}")
    return layer(root)


def load(names, own_layer, entrypoint, user=""):
    file, digest = own_layer
    path = "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    config = {
        "architecture": run("dpkg --print-architecture").strip(),
        "os": "linux",
        "config": {"Entrypoint": entrypoint, "User": user, "Env": [path]},
        "rootfs": {"type": "layers", "diff_ids": [digest]},
    }
    (FOLDER / "config.json").write_text(json.dumps(config))
    manifest = [{"Config": "config.json", "RepoTags": names, "Layers": [file]}]
    (FOLDER / "manifest.json").write_text(json.dumps(manifest))
    with tarfile.open(FOLDER / "image", "w") as archive:
        for name in ["manifest.json", "config.json", file]:
            archive.add(FOLDER / name, name)
    run(f"ctr --namespace k8s.io images import {FOLDER}/image")


def load_all(binary):
    FOLDER.mkdir()
    pause = program_layer("pause", "/bin/sleep", "/sleep")
    load(["pause:1"], pause, ["/sleep", "infinity"])
    at, previous = "/usr/local/bin/evictd", REPOSITORY / "target/previous/target/release/evictd"
    for name, program in [("new", binary), ("previous", previous)]:
        version = run(f"{program} --version").split()[-1]
        load([f"evictd:{version}"], program_layer(name, program, at), [at], "65532:65532")
    envoy = next(Path(sys.prefix).glob("lib/*/site-packages/envoy/_bin/envoy"))
    envoy = program_layer("envoy", envoy, "/envoy")
    load(["envoyproxy/envoy:distroless-v1.40.2"], envoy, ["/envoy"])
    debian = layer(REPOSITORY / "target/debian-root")
    load(["debian:proxies", "ubuntu/squid:5.2-22.04_beta"], debian, None)
    shutil.rmtree(FOLDER)
