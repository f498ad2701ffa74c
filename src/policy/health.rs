//! What a learning policy says of its own predictions.

use serde::{Deserialize, Serialize};

/// Whether a self-training model is in use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    /// A heuristic is deciding while the model retrains.
    pub falling_back: bool,
    /// How often the model has been thrown away.
    pub resets: u64,
}
