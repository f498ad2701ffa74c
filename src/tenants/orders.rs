//! Evictions that were accepted here and that a client has to carry out.

use std::{collections::VecDeque, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Error;
use crate::cache::Selector;

const MAX_PENDING: usize = 1024;
const MAX_PENDING_BYTES: u64 = 32 << 20;
const MAX_RECEIPTS: usize = 64;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub selector: Selector,
    /// Its id, and what it covered when it was accepted.
    pub expected: Receipt,
}

/// The result of an order.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    pub id: u64,
    pub objects: u64,
    pub freed_bytes: u64,
    /// What could not be evicted. Empty if everything was.
    pub problem: String,
}

/// Both lists have the oldest first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    pending: Vec<Arc<Order>>,
    receipts: VecDeque<Receipt>,
}

impl Orders {
    pub fn pending(&self) -> &[Arc<Order>] {
        &self.pending
    }

    pub fn is_pending(&self, id: u64) -> bool {
        self.pending.iter().any(|order| order.expected.id == id)
    }

    pub fn receipt(&self, id: u64) -> Option<&Receipt> {
        self.receipts.iter().find(|receipt| receipt.id == id)
    }

    pub(super) fn with(&self, order: Order) -> Result<Self, Error> {
        let bytes = self.memory_bytes() + order.selector.memory_bytes();
        if self.pending.len() >= MAX_PENDING || bytes > MAX_PENDING_BYTES {
            return Err(Error::TooMuchPending);
        }
        let mut orders = self.clone();
        orders.pending.push(Arc::new(order));
        Ok(orders)
    }

    /// A copy in which the pending orders that these receipts name have ended.
    pub(super) fn ended(&self, receipts: &[Receipt]) -> Self {
        let mut orders = self.clone();
        for receipt in receipts {
            if orders.is_pending(receipt.id) {
                orders.pending.retain(|order| order.expected.id != receipt.id);
                orders.receipts.push_back(receipt.clone());
            }
        }
        orders.receipts.drain(..orders.receipts.len().saturating_sub(MAX_RECEIPTS));
        orders
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.pending.iter().map(|order| order.selector.memory_bytes()).sum()
    }
}
