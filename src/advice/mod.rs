//! Why a cache misses, and what each change to its proxy would save at the origin.
//!
//! `causes` has a file for each cause, which proposes changes from what the log shows. `inquiry` prices each
//! on the model of the proxy, and `patch` makes the chosen ones in the user's own configuration.

mod causes;
mod facts;
mod inquiry;
pub mod patch;
mod proposal;
mod ranking;
mod scope;
mod terms;

pub use inquiry::{Capacity, Inquiry, Saving};
pub use proposal::{Effect, Proposal};
pub use ranking::{Advice, Change, MIN_REQUESTS, USUAL_SIMULATIONS, advise};
