//! How a policy's state turns into bytes and back.

use std::io::{self, Read, Write};

use serde::{Serialize, de::DeserializeOwned};

use crate::base::stored;

/// Deriving serde's traits provides this. A policy's fields are thereby part of the snapshot format,
/// under its own [`Policy::state_version`].
pub trait Saved {
    fn saved_len(&self) -> postcard::Result<usize>;
    fn save(&self, output: &mut dyn Write) -> postcard::Result<()>;
    /// Replaces the whole state with one that has this version.
    fn load(&mut self, input: &mut dyn Read, version: u32) -> postcard::Result<()>;
}

impl<T: Serialize + DeserializeOwned> Saved for T {
    fn saved_len(&self) -> postcard::Result<usize> {
        postcard::serialize_with_flavor(self, postcard::ser_flavors::Size::default())
    }

    fn save(&self, output: &mut dyn Write) -> postcard::Result<()> {
        postcard::to_io(self, io::BufWriter::new(output)).map(drop)
    }

    fn load(&mut self, input: &mut dyn Read, version: u32) -> postcard::Result<()> {
        *self = stored::decode(input, version)?;
        Ok(())
    }
}
