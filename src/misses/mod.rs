//! Why a live cache misses: a cause for each miss, the heaviest paths and hosts, and their history.

mod books;
mod diagnosis;
mod fate;
mod heaviest;
mod period;
mod pool;
mod report;
mod timeline;

pub use books::Misses;
pub use fate::State;
pub use heaviest::Entry;
pub use period::Tally;
pub use pool::Pool;
pub use report::{MAX_WINDOW_S, Report, Rise};
pub use timeline::Timeline;
