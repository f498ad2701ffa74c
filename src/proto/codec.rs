//! Protobuf decoding that a large message cannot abuse.
//!
//! An empty list item is two bytes on the wire and a hundred in memory, so items are counted first.

use bytes::{Buf, Bytes};
use prost::{Message, encoding};
use tokio::runtime::{Handle, RuntimeFlavor};
use tonic::{
    Status,
    codec::{BufferSettings, DecodeBuf},
};
use tonic_prost::ProstEncoder;

pub const MAX_REQUEST_BYTES: usize = 16 << 20;
const MAX_ITEMS: usize = 1 << 20;
/// The fields beside the list.
const OTHER_FIELDS: usize = 8;
/// Decoding more than this would hold up the other tasks on a worker thread.
const LARGE_BYTES: usize = 512 << 10;

pub struct Codec<T, U>(std::marker::PhantomData<(T, U)>);

pub struct Decoder<U>(std::marker::PhantomData<U>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(std::marker::PhantomData)
    }
}

impl<T: Message + Send + 'static, U: Message + Default + Send + 'static> tonic::codec::Codec
    for Codec<T, U>
{
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Decoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::default())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Decoder(std::marker::PhantomData)
    }
}

impl<U: Message + Default> tonic::codec::Decoder for Decoder<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        let bytes = buffer.copy_to_bytes(buffer.remaining());
        let flavor = || Handle::try_current().ok().map(|runtime| runtime.runtime_flavor());
        if bytes.len() > LARGE_BYTES && flavor() == Some(RuntimeFlavor::MultiThread) {
            tokio::task::block_in_place(|| decode(bytes))
        } else {
            decode(bytes)
        }
        .map(Some)
    }
}

fn decode<U: Message + Default>(bytes: Bytes) -> Result<U, Status> {
    if bytes.len() > 2 * MAX_ITEMS && count_fields(&bytes) > MAX_ITEMS + OTHER_FIELDS {
        let message =
            format!("events or objects holds over {MAX_ITEMS} items; send smaller batches");
        return Err(Status::resource_exhausted(message));
    }
    U::decode(bytes).map_err(|error| Status::invalid_argument(error.to_string()))
}

fn count_fields(mut bytes: &[u8]) -> usize {
    let skip = || {
        let (tag, wire_type) = encoding::decode_key(&mut bytes).ok()?;
        encoding::skip_field(wire_type, tag, &mut bytes, encoding::DecodeContext::default()).ok()
    };
    std::iter::from_fn(skip).count()
}
