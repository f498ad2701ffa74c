//! Why a call or a setting failed.

use tonic::{Status, metadata::AsciiMetadataValue};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address, token, tenant or TLS settings cannot be used.
    #[error("{0}")]
    Setup(String),
    /// The service refused the call, or could not be reached.
    #[error("{}", describe(.0))]
    Rpc(Status),
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Rpc(status)
    }
}

pub(super) fn root_cause(error: &dyn std::error::Error) -> Option<String> {
    std::iter::successors(error.source(), |cause| cause.source()).last().map(ToString::to_string)
}

fn describe(status: &Status) -> String {
    match root_cause(status) {
        Some(cause) => format!(
            "cannot talk to evictd: {cause}; check that it runs, its URL, and the TLS settings"
        ),
        None => format!("{} ({:?})", status.message(), status.code()),
    }
}

pub(super) fn header(what: &str, text: &str) -> Result<AsciiMetadataValue, Error> {
    let value = AsciiMetadataValue::try_from(text);
    let mut value =
        value.map_err(|_| Error::Setup(format!("the {what} must be printable ASCII")))?;
    value.set_sensitive(what == "token");
    Ok(value)
}
