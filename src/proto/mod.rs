//! The messages and client stubs of the `evictd.v1` API.
//!
//! Later releases add fields, so build messages with `..Default::default()`.

pub(crate) mod codec;

tonic::include_proto!("evictd.v1");

/// The API as an encoded `FileDescriptorSet`.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The request header that a load balancer hashes to pick a tenant's replica.
pub const TENANT_HEADER: &str = "x-evictd-tenant";
