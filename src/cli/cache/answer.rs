//! What the service answered, or why it did not.

use tonic::{Response, Status};

use crate::client;

pub(super) fn answer<T>(result: Result<Response<T>, Status>) -> Result<T, client::Error> {
    Ok(result?.into_inner())
}
