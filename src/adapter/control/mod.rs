//! The state machine that keeps a proxy and the service in step.
//!
//! It has no clock, thread or socket. Each [`Controller::turn`] is given the time, a [`Proxy`] and a
//! [`Service`], and does a bounded amount of work. A scan and a `Sync` advance by a slice in each turn,
//! so neither holds up the rest.

mod alarms;
mod audit;
mod budget;
mod controller;
mod fallback;
mod feed;
mod link;
mod orders;
mod outbox;
mod pace;
mod phase;
mod plan;
mod purges;
mod recall;
mod review;
mod settings;
#[cfg(test)]
mod simulation;
mod time;

pub use controller::Controller;
pub use feed::Feed;
pub use link::{Answer, Call, Service};
pub use phase::Phase;
pub use plan::Plan;
pub use review::Status;
pub use time::Now;
