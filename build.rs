//! Compiles the API with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = ["evictd/v1/admin.proto", "evictd/v1/decision.proto"];
    let descriptors = protox::compile(files, ["proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    let builder = || tonic_prost_build::configure().codec_path("crate::proto::codec::Codec");
    // Only the benchmark's server that does nothing is built on the generated messages.
    let has_server = env::var_os("CARGO_FEATURE_UNSTABLE_INTERNALS").is_some();
    builder().bytes(".").build_server(has_server).compile_fds(descriptors.clone())?;

    // The server's own stubs, which leave the messages of the two busiest calls encoded.
    fs::create_dir_all(out.join("server"))?;
    let mut server = builder().build_client(false).extern_path(".evictd.v1", "crate::proto");
    for message in ["Request", "Response", "StreamRequest", "StreamResponse"] {
        let name = format!(".evictd.v1.Record{message}");
        server = server.extern_path(name, "crate::proto::codec::Encoded");
    }
    server.out_dir(out.join("server")).compile_fds(descriptors)?;

    // The calls between replicas, which are no part of the public API.
    fs::create_dir_all(out.join("replica"))?;
    let replica = builder().bytes(".").extern_path(".evictd.v1", "crate::proto");
    let descriptors = protox::compile(["evictd/replica/v1/replica.proto"], ["proto"])?;
    replica.out_dir(out.join("replica")).compile_fds(descriptors)?;
    Ok(())
}
