//! What the fit finds out about each line of a log.

use crate::cache::Cause;

/// What the log proves about a request, and the model could not work out from its parameters.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Given {
    #[default]
    Nothing,
    /// It found a copy from before the log began.
    EarlierCopy,
    /// Its copy had expired, at an age that its lifetime does not account for.
    Expired,
    /// It missed for a reason that no size or policy would change.
    Miss,
}

/// What the fit has found out about one request.
#[derive(Debug, Clone, Copy, Default)]
pub struct Note {
    /// `None` for a hit, or a line that does not say.
    pub cause: Option<Cause>,
    pub given: Given,
    /// It goes up each time that the object is seen to change.
    pub version: u8,
}
