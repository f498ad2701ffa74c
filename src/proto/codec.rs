//! Protobuf decoding that a large message cannot abuse.
//!
//! An empty list item is two bytes on the wire and a hundred in memory, so items are counted first.

use std::{any::TypeId, marker::PhantomData};

use bytes::{Buf, BufMut, Bytes};
use prost::{Message, encoding};
use tokio::runtime::{Handle, RuntimeFlavor};
use tonic::{
    Status,
    codec::{DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use super::{CheckInRequest, PutCacheRequest, UpdateCacheRequest};

pub const MAX_REQUEST_BYTES: usize = 16 << 20;
const MAX_ITEMS: usize = 1 << 20;
/// For a request with a configuration, whose deepest list is `config.groups.hosts`.
const MAX_NESTED_ITEMS: usize = 1 << 16;
const MAX_DEPTH: u32 = 3;
/// Decoding more than this would hold up the other tasks on a worker thread.
pub const LARGE_BYTES: usize = 512 << 10;

/// A message as it is on the wire.
pub struct Encoded(pub Bytes);

/// A generated message, or an [`Encoded`] one.
pub trait Wire: Sized + Send + 'static {
    fn read(bytes: Bytes) -> Result<Self, Status>;
    fn write(self, buffer: &mut EncodeBuf) -> Result<(), Status>;
}

impl<T: Message + Default + 'static> Wire for T {
    fn read(bytes: Bytes) -> Result<Self, Status> {
        let flavor = || Handle::try_current().ok().map(|runtime| runtime.runtime_flavor());
        if bytes.len() > LARGE_BYTES && flavor() == Some(RuntimeFlavor::MultiThread) {
            tokio::task::block_in_place(|| decode(bytes))
        } else {
            decode(bytes)
        }
    }

    fn write(self, buffer: &mut EncodeBuf) -> Result<(), Status> {
        self.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }
}

impl Wire for Encoded {
    fn read(bytes: Bytes) -> Result<Self, Status> {
        Ok(Self(bytes))
    }

    fn write(self, buffer: &mut EncodeBuf) -> Result<(), Status> {
        buffer.put_slice(&self.0);
        Ok(())
    }
}

/// Writes `T` and reads `U`.
pub struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Wire, U: Wire> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<T: Wire, U> Encoder for Codec<T, U> {
    type Item = T;
    type Error = Status;

    fn encode(&mut self, message: T, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        message.write(buffer)
    }
}

impl<T, U: Wire> Decoder for Codec<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        U::read(buffer.copy_to_bytes(buffer.remaining())).map(Some)
    }
}

fn decode<U: Message + Default + 'static>(bytes: Bytes) -> Result<U, Status> {
    if has_nested_lists::<U>() && nested_items(&bytes, MAX_DEPTH) > MAX_NESTED_ITEMS {
        let message = format!("the request holds over {MAX_NESTED_ITEMS} items in all");
        return Err(Status::resource_exhausted(message));
    }
    if bytes.len() > 2 * MAX_ITEMS && most_of_one_field(&bytes) > MAX_ITEMS {
        let message =
            format!("events or objects holds over {MAX_ITEMS} items; send smaller batches");
        return Err(Status::resource_exhausted(message));
    }
    U::decode(bytes).map_err(|error| Status::invalid_argument(error.to_string()))
}

fn has_nested_lists<U: 'static>() -> bool {
    [
        TypeId::of::<PutCacheRequest>(),
        TypeId::of::<UpdateCacheRequest>(),
        TypeId::of::<CheckInRequest>(),
    ]
    .contains(&TypeId::of::<U>())
}

/// The messages and strings within `depth` levels. A string that happens to read as a message counts for more.
fn nested_items(mut bytes: &[u8], depth: u32) -> usize {
    let mut items = 0;
    while depth > 0
        && let Ok((tag, wire_type)) = encoding::decode_key(&mut bytes)
    {
        let mut value = bytes;
        if encoding::skip_field(wire_type, tag, &mut bytes, encoding::DecodeContext::default())
            .is_err()
        {
            break;
        }
        if wire_type == encoding::WireType::LengthDelimited
            && encoding::decode_varint(&mut value).is_ok()
        {
            items += 1 + nested_items(&value[..value.len() - bytes.len()], depth - 1);
        }
    }
    items
}

/// Fields with high numbers are counted together.
fn most_of_one_field(mut bytes: &[u8]) -> usize {
    let skip = || {
        let (tag, wire_type) = encoding::decode_key(&mut bytes).ok()?;
        encoding::skip_field(wire_type, tag, &mut bytes, encoding::DecodeContext::default())
            .ok()?;
        Some(tag.min(15) as usize)
    };
    let mut counts = [0; 16];
    std::iter::from_fn(skip).for_each(|tag| counts[tag] += 1);
    counts.into_iter().max().unwrap_or(0)
}
