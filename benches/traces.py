"""Turns the published traces into the `NAME.csv.gz` files that the benchmarks read.

    python3 benches/traces.py                    # lists each trace's address
    python3 benches/traces.py NAME FILE FOLDER   # converts a downloaded FILE into FOLDER

Keys become numbers, in the order of their first requests, and each gets its largest size.
"""

import csv
import gzip
import hashlib
import lzma
import re
import struct
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

# The time in seconds, the key and the size in bytes.
Request = tuple[int, str, int]

CAFFEINE = (
    "https://github.com/ben-manes/caffeine/tree/master/simulator/src/main/resources"
    "/com/github/benmanes/caffeine/cache/simulator/parser"
)


def nasa(path: Path) -> Iterator[Request]:
    with gzip.open(path, "rt", encoding="latin-1") as lines:
        for line in lines:
            found = re.search(r'\[([^]]+)\] "GET (\S+?)(?: [^"]*)?" 200 (\d+)$', line)
            if found and int(found[3]) > 0:
                time = datetime.strptime(found[1], "%d/%b/%Y:%H:%M:%S %z")
                yield int(time.timestamp()), found[2], int(found[3])


def lpdaac(path: Path) -> Iterator[Request]:
    requests = []
    with gzip.open(path, "rt", encoding="latin-1") as lines:
        for line in lines:
            match line.strip().split("|&|"):
                case [when, _, _, _, _, _, url, "200", size, *_] if size.isdigit() and int(size):
                    time = datetime.strptime(when, "%Y-%m-%d %I:%M%p").replace(tzinfo=UTC)
                    requests.append((int(time.timestamp()), url, int(size)))
    return iter(sorted(requests, key=lambda request: request[0]))


def adaptsize(path: Path) -> Iterator[Request]:
    with lzma.open(path, "rt") as lines:
        for time, key, size, *_ in map(str.split, lines):
            yield int(time), key, int(size)


def cloudphysics(path: Path) -> Iterator[Request]:
    with path.open(newline="") as lines:
        for row in csv.DictReader(lines):
            yield int(row["time"]), row["lbn"], int(row["size"])


def keys_only(layout: str) -> Callable[[Path], Iterator[Request]]:
    """Reads binary keys. Each is given 1,000 bytes, and there are 100 to a second."""

    def read(path: Path) -> Iterator[Request]:
        with lzma.open(path) as file:
            for position, (key,) in enumerate(struct.iter_unpack(layout, file.read())):
                yield position // 100, str(key), 1000

    return read


@dataclass
class Trace:
    address: str
    read: Callable[[Path], Iterator[Request]]
    # How many requests are used, and the start of the SHA-256 of the CSV behind the docs' figures.
    requests: int
    digest: str


TRACES = {
    "nasa": Trace(
        "https://ita.ee.lbl.gov/traces/NASA_access_log_Aug95.gz", nasa, 197_034, "5d4df12273072c4b"
    ),
    "lpdaac": Trace(
        "https://github.com/OPENDAP/cloudydap/blob/b7991ba628c93a90052e9d7174bd0b13343b29d0"
        "/nasa_logs/lpdaac/logs_for_opendap.txt.gz",
        lpdaac,
        477_593,
        "e4cd4b1f35c48159",
    ),
    "adaptsize": Trace(
        f"{CAFFEINE}/adapt_size/request.trace.xz", adaptsize, 66_987, "ff7a2c94e1b8875a"
    ),
    "scarab": Trace(
        f"{CAFFEINE}/scarab/scarab-recs.trace.xz", keys_only(">q"), 1_245_184, "dde0aeee3582d0d1"
    ),
    "web07": Trace(
        f"{CAFFEINE}/cache2k/web07.trace.xz", keys_only(">i"), 76_118, "d6b098d97fbc5464"
    ),
    "cloudphysics": Trace(
        "https://github.com/1a1a11a/libCacheSim/blob/develop/data/cloudPhysicsIO.csv",
        cloudphysics,
        113_872,
        "6fb6c85175cd287f",
    ),
}


def convert(trace: Trace, path: Path) -> bytes:
    requests = list(islice(trace.read(path), trace.requests))
    if not requests:
        raise ValueError("it has no requests")
    sizes: dict[str, int] = {}
    for _, key, size in requests:
        sizes[key] = max(size, sizes.get(key, 0))
    numbers = {key: number for number, key in enumerate(sizes, 1)}
    rows = (f"{time},{numbers[key]},{sizes[key]}\n" for time, key, _ in requests)
    return ("time,key,size\n" + "".join(rows)).encode()


def main() -> None:
    match sys.argv[1:]:
        case []:
            for name, trace in TRACES.items():
                print(f"{name:13}{trace.address}")
        case [name, source, folder] if name in TRACES:
            try:
                text = convert(TRACES[name], Path(source))
                Path(folder).mkdir(parents=True, exist_ok=True)
                Path(folder, f"{name}.csv.gz").write_bytes(gzip.compress(text))
            except (OSError, EOFError, KeyError, ValueError, lzma.LZMAError, struct.error) as error:
                sys.exit(f"cannot convert {source} as {name}: {error}")
            is_same = hashlib.sha256(text).hexdigest().startswith(TRACES[name].digest)
            print(f"It {'is' if is_same else 'DIFFERS from'} the trace behind the docs' figures.")
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
