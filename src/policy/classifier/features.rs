//! The inputs of Ali, Shamsuddin and Ismail (2012), one row per request.

use serde::{Deserialize, Serialize};

use crate::policy::Request;

/// The names of the content types, by their number.
pub const KINDS: [&str; 6] = ["other", "html", "image", "audio", "video", "application"];

/// What is known about an object at one request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Features {
    /// Seconds since the previous request, and at least the window.
    pub recency_s: f32,
    /// Requests so far.
    pub frequency: f32,
    /// Requests in the present run, whose gaps were all within the window.
    pub window_frequency: f32,
    pub fetch_ms: f32,
    pub size_bytes: f32,
    /// An index into [`KINDS`].
    pub kind: u8,
}

/// Features, and whether the object was requested again within the window.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Row {
    pub features: Features,
    pub revisited: bool,
}

/// Which of the features a model reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum FeatureSet {
    /// Those of the NB-SIZE paper: all but the window frequency.
    Five,
    Six,
}

impl FeatureSet {
    /// Indices into [`Features::numbers`].
    pub fn numeric(self) -> &'static [usize] {
        match self {
            Self::Five => &[0, 1, 3, 4],
            Self::Six => &[0, 1, 2, 3, 4],
        }
    }
}

impl Features {
    pub const NAMES: [&str; 5] =
        ["recency_s", "frequency", "window_frequency", "fetch_ms", "size_bytes"];

    pub fn numbers(&self) -> [f32; 5] {
        [self.recency_s, self.frequency, self.window_frequency, self.fetch_ms, self.size_bytes]
    }

    pub fn kind(&self) -> usize {
        usize::from(self.kind).min(KINDS.len() - 1)
    }
}

/// One object's past.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Visits {
    pub last_ms: u64,
    pub count: u32,
    run: u32,
}

impl Visits {
    /// Counts a request and describes it.
    pub fn visit(&mut self, request: &Request, window_ms: u64) -> Features {
        let gap_ms = (self.count > 0).then(|| request.time_ms.saturating_sub(self.last_ms));
        let in_run = gap_ms.is_some_and(|gap| gap <= window_ms);
        self.run = if in_run { self.run.saturating_add(1) } else { 1 };
        self.count = self.count.saturating_add(1);
        self.last_ms = request.time_ms;
        self.describe(request, gap_ms.unwrap_or(0).max(window_ms))
    }

    /// Describes an object without counting a request.
    pub fn describe(&self, request: &Request, recency_ms: u64) -> Features {
        Features {
            recency_s: (recency_ms as f64 / 1e3) as f32,
            frequency: self.count.max(1) as f32,
            window_frequency: self.run.max(1) as f32,
            fetch_ms: request.fetch_ms as f32,
            size_bytes: request.bytes as f32,
            kind: kind_of(request),
        }
    }
}

/// Reads the content type, or the file's extension where a log gives none.
fn kind_of(request: &Request) -> u8 {
    let opens_with = |prefix: &str| {
        let head = request.content_type.as_bytes().get(..prefix.len());
        head.is_some_and(|head| head.eq_ignore_ascii_case(prefix.as_bytes()))
    };
    if !request.content_type.is_empty() {
        let prefixes = ["text/html", "image/", "audio/", "video/", "application/"];
        return prefixes.into_iter().position(opens_with).map_or(0, |at| at as u8 + 1);
    }
    let url = request.url();
    let mut lower = [0; 4];
    let Some(extension) = lower.get_mut(..url.extension().len()) else { return 0 };
    extension.copy_from_slice(url.extension());
    extension.make_ascii_lowercase();
    match &*extension {
        b"html" | b"htm" => 1,
        b"" if url.path.ends_with(b"/") => 1,
        b"gif" | b"jpg" | b"jpeg" | b"png" | b"webp" | b"avif" | b"svg" | b"ico" | b"xbm" => 2,
        b"wav" | b"au" | b"mp3" | b"ogg" | b"aac" | b"flac" => 3,
        b"mpg" | b"mpeg" | b"mp4" | b"mov" | b"avi" | b"webm" | b"ts" | b"m4s" => 4,
        b"js" | b"json" | b"pdf" | b"ps" | b"zip" | b"gz" | b"exe" | b"bin" | b"wasm" => 5,
        _ => 0,
    }
}
