//! Why a call or a setting failed.

use tonic::{Code, Status, metadata::AsciiMetadataValue};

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
        None if status.code() == Code::Unimplemented && status.message().is_empty() => {
            "the service does not have this call; upgrade it first, and check that its URL is evictd's".into()
        }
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

#[test]
fn a_call_that_an_older_service_lacks_says_what_to_do() {
    assert!(Error::from(Status::unimplemented("")).to_string().contains("upgrade it first"));
}
