//! The generated services, which leave the messages of the two busiest calls encoded.

include!(concat!(env!("OUT_DIR"), "/server/evictd.v1.rs"));
