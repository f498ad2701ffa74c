//! How a policy describes itself, and how `name:parameter=value` is read.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{DEFAULT_POLICY, Objective, POLICIES, Policy};

/// A registered policy.
#[derive(Debug)]
pub struct Spec {
    pub name: &'static str,
    pub family: Family,
    pub summary: &'static str,
    pub params: &'static [Param],
    pub footprint: Footprint,
    pub(super) build: fn(&Settings) -> Box<dyn Policy>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Classic,
    Average,
    Combined,
    Assisted,
    Modern,
    /// Needs the future or unlimited space, so it runs only in the simulator.
    Yardstick,
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::Classic => "classic",
            Self::Average => "average and fuzzy",
            Self::Combined => "combined",
            Self::Assisted => "classifier-assisted",
            Self::Modern => "modern",
            Self::Yardstick => "yardstick",
        }
    }
}

/// A policy's memory in bytes, history included. Quotas are charged this.
#[derive(Debug, Clone, Copy)]
pub struct Footprint {
    pub per_resident: u64,
    /// The most that it grows to with traffic, however few the residents.
    pub fixed: u64,
}

impl Footprint {
    pub(super) const fn per_resident(bytes: u64) -> Self {
        Self { per_resident: bytes, fixed: 0 }
    }

    pub(super) const fn plus_kib(self, kib: u64) -> Self {
        Self { fixed: kib << 10, ..self }
    }
}

#[derive(Debug)]
pub struct Param {
    pub name: &'static str,
    pub default: &'static str,
    pub accepts: Accepts,
    pub help: &'static str,
}

/// For a policy whose fixed memory is large enough to be worth setting.
pub(super) const MEMORY: Param = Param {
    name: "memory_kib",
    default: "6144",
    accepts: Accepts::Integer(64, 1 << 20),
    help: "Memory for training samples and for history, beyond what residents bring",
};

/// Shared by the policies that score a sample of the residents at each eviction.
pub(super) const SAMPLES: Param = Param {
    name: "samples",
    default: "32",
    accepts: Accepts::Integer(1, 4096),
    help: "Residents scored for each eviction; a cache with no more than this is scored whole",
};

/// Lets one table or one set of shadows hold a policy under two objectives.
pub(super) const OBJECTIVE: Param = Param {
    name: "objective",
    default: "cache",
    accepts: Accepts::OneOf(&["cache", "hits", "bytes", "latency", "balanced"]),
    help: "What to optimize, if not the cache's own objective",
};

/// The values that a parameter takes.
#[derive(Debug)]
pub enum Accepts {
    Number(f64, f64),
    Integer(u64, u64),
    Duration,
    OneOf(&'static [&'static str]),
}

impl Accepts {
    fn allows(&self, value: &str) -> bool {
        match self {
            Self::Number(min, max) => value.parse().is_ok_and(|n| (*min..=*max).contains(&n)),
            Self::Integer(min, max) => value.parse().is_ok_and(|n| (*min..=*max).contains(&n)),
            Self::Duration => parse_duration_ms(value).is_some(),
            Self::OneOf(words) => words.contains(&value),
        }
    }
}

impl fmt::Display for Accepts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Number(min, max) => write!(f, "a number from {min} to {max}"),
            Self::Integer(min, max) => write!(f, "a whole number from {min} to {max}"),
            Self::Duration => write!(f, "a duration such as 1800s, 30m or 5d"),
            Self::OneOf(words) => write!(f, "one of {}", words.join(", ")),
        }
    }
}

/// Reads a positive duration such as `250ms`, `1h30m` or `5d`. A bare number is in seconds.
pub fn parse_duration_ms(text: &str) -> Option<u64> {
    let by_jiff = |text: &str| {
        let in_ms = jiff::SpanTotal::from(jiff::Unit::Millisecond).days_are_24_hours();
        text.parse::<jiff::Span>().ok()?.total(in_ms).ok()
    };
    // jiff takes neither a bare number nor a fraction of a day.
    let by_one_unit = || {
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit = if number == text { "s" } else { &text[number.len()..] };
        Some(number.trim().parse::<f64>().ok()? * by_jiff(&format!("1{unit}"))?)
    };
    let ms = by_jiff(text).or_else(by_one_unit)?;
    (1.0..1e13).contains(&ms).then_some(ms as u64)
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChoiceError {
    #[error("unknown policy {name:?}; the policies are {known}")]
    UnknownPolicy { name: String, known: String },
    #[error("policy {policy} has no parameter {name:?}; it has {known}")]
    UnknownParam { policy: &'static str, name: String, known: String },
    #[error("parameter {name} of policy {policy} must be {accepts}, not {value:?}")]
    BadValue { policy: &'static str, name: &'static str, accepts: String, value: String },
}

/// A policy with checked parameters, such as `gdsf:cost=packets`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Choice {
    spec: &'static Spec,
    given: Vec<(&'static str, String)>,
}

impl Choice {
    /// What proxies use unless they are told otherwise.
    pub fn lru() -> Self {
        "lru".parse().unwrap_or_default()
    }

    /// LRU that stores an object only once it has been requested this often.
    pub fn lru_with_min_uses(min_uses: u32) -> Self {
        let text = format!("lru-min-uses:min_uses={}", min_uses.min(1024));
        text.parse().ok().filter(|_| min_uses > 1).unwrap_or_else(Self::lru)
    }

    pub fn is_lru(&self) -> bool {
        self.spec.name == super::registry::LRU.name
    }

    /// Whether it counts the requests for an object before it stores it.
    pub fn counts_uses(&self) -> bool {
        self.spec.params.iter().any(|param| param.name == "min_uses")
    }

    /// Whether it stands for a cache that never fills.
    pub fn is_unbounded(&self) -> bool {
        self.spec.name == super::registry::UNBOUNDED.name
    }

    /// Whether it has to know when each object is requested next.
    pub fn foresees(&self) -> bool {
        self.spec.family == Family::Yardstick && !self.is_unbounded()
    }

    pub fn spec(&self) -> &'static Spec {
        self.spec
    }

    /// An empty policy of this kind.
    pub fn build(&self, objective: Option<Objective>, seed: u64) -> Box<dyn Policy> {
        (self.spec.build)(&Settings { choice: self, objective: self.objective(objective), seed })
    }

    pub fn is_default(&self) -> bool {
        self.spec.name == DEFAULT_POLICY
    }

    /// What the policy optimizes in a cache with this objective. Where none is named, the default policy
    /// is balanced, and the others count hits as their textbooks do.
    pub fn objective(&self, of_cache: Option<Objective>) -> Objective {
        let unnamed = if self.is_default() { Objective::Balanced } else { Objective::Hits };
        self.value(&OBJECTIVE).parse().ok().or(of_cache).unwrap_or(unnamed)
    }

    /// Whether the two decide alike in a cache with this objective.
    pub fn acts_as(&self, other: &Self, of_cache: Option<Objective>) -> bool {
        let mut params = self.spec.params.iter().filter(|param| param.name != OBJECTIVE.name);
        self.spec.name == other.spec.name
            && self.objective(of_cache) == other.objective(of_cache)
            && params.all(|param| self.value(param) == other.value(param))
    }

    /// The cost of one eviction, where that of a policy with its default parameters is about 1.
    pub fn effort(&self) -> usize {
        let samples = self.given.iter().find(|(name, _)| *name == SAMPLES.name);
        samples.and_then(|(_, count)| count.parse::<usize>().ok()).map_or(1, |n| n.div_ceil(32))
    }

    /// The memory that the policy grows to with traffic, however few the residents.
    pub fn fixed_bytes(&self) -> u64 {
        let memory = self.spec.params.iter().find(|param| param.name == MEMORY.name);
        let kib = memory.and_then(|param| self.value(param).parse().ok()).unwrap_or(0u64);
        self.spec.footprint.fixed + (kib << 10)
    }

    /// The same policy with less fixed memory, if it can be told how much to use.
    pub fn in_miniature(&self) -> Self {
        self.within_kib(1024)
    }

    pub fn within_kib(&self, kib: u32) -> Self {
        format!("{self}:{}={kib}", MEMORY.name).parse().unwrap_or_else(|_| self.clone())
    }

    /// Reads `a,b:x=1,y=2,c`, where a piece that opens with a parameter belongs to the one before.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, ChoiceError> {
        let mut names: Vec<String> = Vec::new();
        for piece in text.split(',').map(str::trim).filter(|piece| !piece.is_empty()) {
            let is_param = piece.split(':').next().is_some_and(|head| head.contains('='));
            match names.last_mut() {
                Some(last) if is_param => *last = format!("{last}:{piece}"),
                _ => names.push(piece.to_owned()),
            }
        }
        names.iter().map(|name| name.parse()).collect()
    }

    fn value(&self, param: &Param) -> &str {
        let given = self.given.iter().find(|(name, _)| *name == param.name);
        given.map_or(param.default, |(_, value)| value)
    }
}

impl FromStr for Choice {
    type Err = ChoiceError;

    fn from_str(text: &str) -> Result<Self, ChoiceError> {
        let text = text.trim().to_ascii_lowercase();
        let mut pieces = text.split([':', ',']).map(str::trim);
        let name = pieces.next().filter(|name| !name.is_empty()).unwrap_or(DEFAULT_POLICY);
        let spec = *POLICIES.iter().find(|spec| spec.name == name).ok_or_else(|| {
            let known = list(POLICIES.iter().map(|spec| spec.name));
            ChoiceError::UnknownPolicy { name: shorten(name), known }
        })?;
        let mut given = Vec::new();
        for piece in pieces.filter(|piece| !piece.is_empty()) {
            let (name, value) = piece.split_once('=').unwrap_or((piece, ""));
            let (policy, name, value) = (spec.name, name.trim(), value.trim());
            let param = spec.params.iter().find(|param| param.name == name).ok_or_else(|| {
                let known = list(spec.params.iter().map(|param| param.name));
                ChoiceError::UnknownParam { policy, name: shorten(name), known }
            })?;
            if value.len() > LONGEST_WORD || !param.accepts.allows(value) {
                let (accepts, value) = (param.accepts.to_string(), shorten(value));
                return Err(ChoiceError::BadValue { policy, name: param.name, accepts, value });
            }
            given.retain(|(name, _)| *name != param.name);
            given.push((param.name, value.to_owned()));
        }
        Ok(Self { spec, given })
    }
}

const LONGEST_WORD: usize = 64;

fn shorten(word: &str) -> String {
    word.chars().take(LONGEST_WORD).collect()
}

fn list<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let names: Vec<_> = names.collect();
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

impl Default for Choice {
    fn default() -> Self {
        Self { spec: super::registry::DEFAULT, given: Vec::new() }
    }
}

impl PartialEq for Choice {
    fn eq(&self, other: &Self) -> bool {
        self.spec.name == other.spec.name
            && self.spec.params.iter().all(|param| self.value(param) == other.value(param))
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.spec.name)?;
        self.given.iter().try_for_each(|(name, value)| write!(f, ":{name}={value}"))
    }
}

impl TryFrom<String> for Choice {
    type Error = ChoiceError;

    fn try_from(text: String) -> Result<Self, ChoiceError> {
        text.parse()
    }
}

impl From<Choice> for String {
    fn from(choice: Choice) -> Self {
        choice.to_string()
    }
}

/// What a policy is built from. Its values were checked when the [`Choice`] was read.
pub(super) struct Settings<'a> {
    choice: &'a Choice,
    pub objective: Objective,
    pub seed: u64,
}

impl Settings<'_> {
    pub fn word(&self, param: &Param) -> &str {
        self.choice.value(param)
    }

    pub fn number<T: FromStr + Default>(&self, param: &Param) -> T {
        self.word(param).parse().unwrap_or_default()
    }

    pub fn duration_ms(&self, param: &Param) -> u64 {
        parse_duration_ms(self.word(param)).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        text.parse::<Choice>().unwrap_err().to_string()
    }

    #[test]
    fn every_default_is_a_value_that_its_parameter_accepts() {
        for param in POLICIES.iter().flat_map(|spec| spec.params) {
            assert!(param.accepts.allows(param.default), "{param:?}");
        }
    }

    #[test]
    fn a_mistake_lists_what_is_right() {
        assert!(error("lur").contains("fifo, lru, lru-min-uses, mru"));
        assert!(error("gdsf:kost=1").contains("it has cost"));
        assert!(error("gdsf:cost=pakets").contains("packets"));
        assert!(error("s3fifo:small=nan").contains("a number from"));
    }

    #[test]
    fn a_list_keeps_parameters_with_their_policy() {
        let choices = Choice::parse_list("LRU, fifo-lru:max_time=1h,max_count=3,gdsf").unwrap();
        let names: Vec<_> = choices.iter().map(Choice::to_string).collect();
        assert_eq!(names, ["lru", "fifo-lru:max_time=1h:max_count=3", "gdsf"]);
    }
}
