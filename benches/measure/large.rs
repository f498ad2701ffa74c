//! What it takes to start beside a large store, and to go on holding it.

use std::{fs, io::Write, path::PathBuf, process::Command, thread::sleep, time::Duration};

use base64::Engine;
use md5::{Digest, Md5};

use super::{
    support::{
        EVICTD,
        apache::Apache,
        eventually,
        process::Process,
        proxy::{Kind, Proxy, files},
        service::{Service, TENANT},
    },
    *,
};

const CAPACITY_BYTES: u64 = 64 << 30;
const SECTIONS: [&str; 4] = ["images/products", "assets/build", "media/video/hls", "downloads"];
const WORDS: &str = "autumn blue bottle camera canvas chair classic cotton crew dark deluxe desk edition \
    evening floral front garden green handle jacket kitchen lamp large leather light linen marble mens \
    mini modern neck oak organic outdoor pack pocket print red round running set shirt shoe side silver \
    sleeve slim small soft sport steel stripe summer table travel vintage walnut white winter womens wool";

/// A path of this length, with a hash, some words and its number in it.
fn path(n: u32, length: usize, words: &[&str]) -> String {
    let hash: [u8; 16] = Md5::digest(n.to_le_bytes()).into();
    let [a, b, c, d, section, picks @ ..] = hash;
    let section = SECTIONS[usize::from(section) % SECTIONS.len()];
    let mut path = format!("/1/{section}/{a:02x}/{b:02x}{c:02x}{d:02x}");
    for &pick in picks.iter().cycle().take(length / 4) {
        path.push('-');
        path.push_str(words[usize::from(pick) % words.len()]);
    }
    let end = format!("-{n}.jpg");
    path.truncate(length - end.len());
    path + &end
}

fn paths(count: u32, length: usize) -> impl Iterator<Item = String> {
    let words: Vec<&str> = WORDS.split(' ').collect();
    (0..count).map(move |n| path(n, length, &words))
}

/// A real entry, and where the key that is to be replaced stands in it.
fn model_entry(root: &Path, key: &[u8]) -> (Vec<u8>, usize) {
    eventually(|| {
        let mut entries = files(root).into_iter().flat_map(fs::read);
        let with_key = |entry: Vec<u8>| memchr::memmem::find(&entry, key).map(|at| (entry, at));
        entries.find_map(with_key).ok_or("no file has the key".into())
    })
}

fn write(path: PathBuf, bytes: &[u8]) {
    if fs::write(&path, bytes).is_err() {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

/// A store whose entries are copies of a real one, each under a key of its own.
struct Forged {
    root: PathBuf,
    objects: u32,
    /// `adapt` and its arguments.
    adapt: String,
    /// Makes a hit. It keeps the proxy running.
    request: Box<dyn FnMut()>,
}

fn of_proxy(kind: Kind, objects: u32, key_bytes: usize) -> Forged {
    let proxy = Proxy::start(kind, CAPACITY_BYTES, |lines| lines.replace(" 16 256", " 16  256"));
    let root = proxy.folder.path().join("cache");
    let length = key_bytes - proxy.key(b"").len();
    let pulse = format!("/1/{:p>1$}", "", length - 3).into_bytes();
    let mut client = proxy.client();
    client(&pulse, "").unwrap();
    let (mut entry, at) = model_entry(&root, &proxy.key(&pulse));
    let mut journal = Vec::new();
    for (path, n) in paths(objects, length).zip(1_000_000u32..) {
        let key = proxy.key(path.as_bytes());
        entry[at..][..key_bytes].copy_from_slice(&key);
        let name = if kind == Kind::Nginx {
            let hash = format!("{:032x}", u128::from_be_bytes(Md5::digest(&key).into()));
            format!("{}/{}/{hash}", &hash[31..], &hash[29..31])
        } else {
            // The store key is the first field. The journal gets a record that adds the file.
            let store_key = Md5::new().chain_update([1]).chain_update(&key).finalize();
            entry[10..26].copy_from_slice(&store_key);
            journal.extend(
                [&[1, 0, 0, 0], &n.to_ne_bytes()[..], &[0; 44], &store_key, &[0; 4]].concat(),
            );
            format!("{:02X}/{:02X}/{n:08X}", n / 256 / 256 % 16, n / 256 % 256)
        };
        write(root.join(name), &entry);
    }
    if kind == Kind::Squid {
        let mut file = fs::File::options().append(true).open(root.join("swap.state")).unwrap();
        file.write_all(&journal).unwrap();
    }
    let adapt = proxy.adapt.clone();
    let request = move || {
        let _running = &proxy;
        client(&pulse, "").unwrap();
    };
    Forged { root, objects, adapt, request: Box::new(request) }
}

/// Each object has two files.
fn of_apache(objects: u32, key_bytes: usize) -> Forged {
    const SITE: &str = "http://site.test";
    let apache = Apache::start("");
    let root = apache.store();
    let length = key_bytes - SITE.len();
    let pulse = format!("/1/{:p>1$}", "", length - 3);
    let mut client = apache.client();
    client(&pulse, "");
    let (mut header, at) = model_entry(&root, pulse.as_bytes());
    for path in paths(objects, length) {
        header[at..][..length].copy_from_slice(path.as_bytes());
        let hash = Md5::digest(format!("{SITE}:80{path}?"));
        let name = base64::prelude::BASE64_STANDARD_NO_PAD.encode(hash);
        let name = name.replace('+', "_").replace('/', "@");
        let place = format!("{}/{}/{}", &name[..1], &name[1..2], &name[2..]);
        write(root.join(format!("{place}.header")), &header);
        write(root.join(format!("{place}.data")), b"x");
    }
    let adapt = format!("adapt apache --apache-conf {}", apache.config().display());
    let request = move || {
        let _running = &apache;
        client(&pulse, "");
    };
    Forged { root, objects, adapt, request: Box::new(request) }
}

/// Beyond a million, the files are links to a few, since a disk may not have so many inodes.
fn of_directory(objects: u32, key_bytes: usize) -> Forged {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_owned();
    let mut original = root.join("pulse");
    write(original.clone(), b"x");
    for (n, path) in paths(objects, key_bytes).enumerate() {
        let path = root.join(&path[1..]);
        if objects <= 1_000_000 || n % 50_000 == 0 || fs::hard_link(&original, &path).is_err() {
            write(path.clone(), b"x");
            original = path;
        }
    }
    write(root.join("CACHEDIR.TAG"), b"Signature: 8a477f597d28d172789f06886806bc55");
    let adapt = format!("adapt dir --cache-dir {}", root.display());
    let request = move || drop(fs::File::open(folder.path().join("pulse")).unwrap());
    Forged { root, objects, adapt, request: Box::new(request) }
}

/// Takes the store's files out of the page cache, as after a boot.
fn uncache(root: &Path) {
    rustix::fs::syncfs(fs::File::open(root).unwrap()).unwrap();
    for file in files(root).into_iter().flat_map(fs::File::open) {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
}

struct Start {
    adapter: Process,
    seconds: f64,
    /// The longest time in which the service counted no request.
    silence: Duration,
}

impl Forged {
    fn start(&mut self, build: &str, service: &Service) -> Start {
        if self.objects <= 1_000_000 {
            uncache(&self.root);
        }
        let mut command = Command::new(build);
        command.args(self.adapt.split_whitespace()).args(["--cache", "large"]);
        command.args(["--capacity", &CAPACITY_BYTES.to_string(), "--tenant", TENANT]);
        let cache = service.cache("large");
        let count = || cache.info().map_or(0, |_| cache.stats().requests);
        let mut counted = count();
        let adapter = Process::start(command.args(["--server", &service.url()]));
        let began = Instant::now();
        let mut heard_at = began;
        let mut silence = Duration::ZERO;
        while !adapter.log().contains("\"synced\"") {
            (self.request)();
            sleep(Duration::from_millis(20));
            let requests = count();
            silence = silence.max(heard_at.elapsed());
            if std::mem::replace(&mut counted, requests) != requests {
                heard_at = Instant::now();
            }
        }
        let seconds = began.elapsed().as_secs_f64();
        // Squid slowly deletes files that it did not write.
        assert!(cache.info().unwrap().objects > u64::from(self.objects) / 100 * 99);
        Start { adapter, seconds, silence }
    }

    fn print_row(&mut self, name: &str, build: &str) {
        let arguments = "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0";
        let service = Service::run(Command::new(build).args(arguments.split(' ')));
        let first = self.start(build, &service);
        // The allocator gives back what is free only while it is in use.
        for _ in 0..150 {
            (self.request)();
            sleep(Duration::from_millis(20));
        }
        let each = |bytes: u64| bytes / u64::from(self.objects);
        let both = [&first.adapter, &service.process];
        let [adapter_bytes, service_bytes] = both.map(|process| each(process.resident_bytes()));
        let peak_bytes = each(both.into_iter().flat_map(Process::peak_bytes).sum());
        let Start { adapter, seconds, silence } = first;
        drop(adapter);
        // Another build reads every file each time.
        let again = (build == EVICTD).then(|| self.start(build, &service));
        println!(
            "| {name} | {} | {seconds:.1} | {} | {:.2} | {adapter_bytes} + {service_bytes} | {peak_bytes} |",
            if build == EVICTD { "this" } else { "other" },
            again.as_ref().map_or("-".into(), |again| format!("{:.1}", again.seconds)),
            again.map_or(silence, |again| again.silence.max(silence)).as_secs_f64(),
        );
    }
}

pub fn run(other_build: &str) {
    heading(
        "Store | Build | First sight, s | Restart, s | Longest silence, s | Adapter + service, bytes per object | Their peaks",
    );
    type Store = (&'static str, bool, fn() -> Forged);
    let stores: [Store; 6] = [
        ("nginx", true, || of_proxy(Kind::Nginx, 1_000_000, 100)),
        ("56-byte keys", true, || of_proxy(Kind::Nginx, 1_000_000, 56)),
        ("Squid", true, || of_proxy(Kind::Squid, 1_000_000, 100)),
        ("Apache", false, || of_apache(500_000, 100)),
        ("Directory", false, || of_directory(1_000_000, 100)),
        ("Ten million", false, || of_directory(10_000_000, 100)),
    ];
    for (name, is_compared, forge) in stores.into_iter().filter(|store| is_wanted(store.0)) {
        let mut store = forge();
        store.print_row(name, EVICTD);
        if is_compared && !other_build.is_empty() {
            store.print_row(name, other_build);
        }
    }
}
