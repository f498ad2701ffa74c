//! Makes a stock proxy, or a directory of files, obey the service.
//!
//! A [`Proxy`] reports what was requested and stored, and removes what it is told to. The state machine
//! in [`control`] keeps it in step with the service, and the [`Driver`] gives that a clock and a thread.
//! Nothing here is in a request's path, so the proxy serves on whatever fails. No state is kept on
//! disk: the proxy's store is the truth, and the service's keys only spare a restart from reading it.

mod apache;
mod bytes;
mod control;
mod directory;
mod disk;
mod driver;
mod finding;
mod freshness;
mod grpc;
mod http;
mod identity;
mod ledger;
mod metrics;
pub mod nginx;
mod observation;
mod proxy;
pub mod squid;
mod supervisor;
mod tail;
pub mod varnish;

use control::Feed;
use driver::Driver;
use ledger::Ledger;
use observation::{Access, Id, Observation, Unit};

pub use apache::Apache;
pub use control::Plan;
pub use directory::Directory;
pub use disk::store;
pub use finding::{CheckResult, Finding};
pub use proxy::{Ban, Mode, Part, Profile, Proxy, Purged, Setup, Unlisted};
pub use supervisor::{Reader, Supervisor};
