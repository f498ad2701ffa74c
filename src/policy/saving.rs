//! A policy's state within a snapshot: a length and then its bytes, streamed so that no copy is made.

use std::{
    fmt,
    io::{self, Read, Write},
};

use serde::{
    Deserializer, Serialize, Serializer,
    de::{self, DeserializeSeed, SeqAccess, Visitor},
    ser::{self, SerializeSeq},
};

use super::Policy;
use crate::base::stored;

/// A sequence of serde's, as a stream of bytes.
struct Elements<S>(S);

impl<S: SerializeSeq> Write for Elements<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = bytes.iter().try_for_each(|byte| self.0.serialize_element(byte));
        written.map(|()| bytes.len()).map_err(|_| io::ErrorKind::Other.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'de, A: SeqAccess<'de>> Read for Elements<(A, std::marker::PhantomData<&'de ()>)> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        for (at, byte) in bytes.iter_mut().enumerate() {
            match self.0.0.next_element().map_err(|_| io::ErrorKind::InvalidData)? {
                Some(next) => *byte = next,
                None => return Ok(at),
            }
        }
        Ok(bytes.len())
    }
}

pub struct Saving<'a>(pub &'a dyn Policy);

impl Serialize for Saving<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let len = self.0.saved_len().map_err(ser::Error::custom)?;
        let mut bytes = Elements(serializer.serialize_seq(Some(len))?);
        self.0.save(&mut bytes).map_err(ser::Error::custom)?;
        bytes.0.end()
    }
}

/// Reads what [`Saving`] wrote into a policy of the same kind.
pub struct Loading<'a> {
    pub policy: &'a mut dyn Policy,
    pub version: u32,
}

impl<'de> DeserializeSeed<'de> for Loading<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        if self.version > self.policy.state_version() {
            stored::note_too_new(self.version);
            return Err(de::Error::custom("the policy's state is from a newer release"));
        }
        deserializer.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Loading<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a policy's state")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, bytes: A) -> Result<(), A::Error> {
        let mut bytes = Elements((bytes, std::marker::PhantomData));
        self.policy.load(&mut bytes, self.version).map_err(de::Error::custom)
    }
}
