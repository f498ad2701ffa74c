//! One simulated HTTP cache, or several behind a balancer, and what it asks of the origin.
//!
//! A [`Model`] is a proxy's parameters together with a log. `fit` fills in what the configuration leaves
//! open, `check` holds the result against the log, and `run` plays the log through it. To price a change,
//! clone the model, change it, and run it again.
//!
//! A request goes through these steps: `treatment` says what the proxy's rules make of it, `member`
//! serves it as one cache would, and `store` decides what that cache keeps. The gain's baseline is a
//! [`Store`] alone, since a real proxy has taken the first two steps for it.

mod catalog;
mod check;
mod events;
mod fit;
mod fleet;
mod keys;
mod load;
mod member;
mod note;
mod overrides;
mod overview;
mod proxy;
mod purges;
mod run;
mod slices;
mod store;
mod treatment;

pub use catalog::{Entry, Lifetime};
pub use check::{Reproduction, Section, section_of};
pub use fleet::{Balancer, Fleet};
pub use load::Load;
pub use note::Note;
pub use proxy::{Knowledge, Model};
pub use run::{Job, Score};
pub use store::Store;
