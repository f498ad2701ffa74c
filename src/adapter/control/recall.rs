//! Asks the service what the store held, so that the first listing need not read those files again.
//!
//! A unit that is recalled stands in the ledger as *assumed*, under the name that its key gives it. The
//! listing confirms it by that name alone. It is read when it is next used or evicted, and at the
//! latest by a second listing, which runs while the cache is steered.

use super::{Call, Feed, Plan, Service};
use crate::{
    adapter::Id,
    proto::{ListResidentsRequest, ListResidentsResponse},
};

pub struct Recall {
    name_of: Option<fn(&[u8]) -> Id>,
    /// The request for the next page, until there are no more.
    next: Option<ListResidentsRequest>,
    is_sent: bool,
}

impl Recall {
    pub fn new(plan: &Plan, name_of: Option<fn(&[u8]) -> Id>) -> Self {
        let request = ListResidentsRequest {
            tenant: plan.tenant.clone(),
            cache: plan.cache.clone(),
            page_token: 0,
        };
        Self { name_of, next: name_of.and(Some(request)), is_sent: false }
    }

    pub fn awaits_first_page(&self) -> bool {
        self.next.as_ref().is_some_and(|request| request.page_token == 0)
    }

    /// Asks for the next page, if that is due.
    pub fn ask(&mut self, service: &mut dyn Service, feed: &Feed) {
        if feed.is_listed {
            self.next = None;
        }
        if let Some(request) = &self.next
            && !std::mem::replace(&mut self.is_sent, true)
        {
            service.send(Call::Residents(request.clone()));
        }
    }

    /// Call this when the open calls may have been cancelled.
    pub fn ask_again(&mut self) {
        self.is_sent = false;
    }

    /// A call that has failed counts as an empty last page, so the remaining files are read.
    pub fn take_in(
        &mut self,
        page: ListResidentsResponse,
        service: &mut dyn Service,
        feed: &mut Feed,
    ) {
        let Some((request, name_of)) = self.next.take().zip(self.name_of) else { return };
        if page.next_page_token != 0 {
            self.next = Some(ListResidentsRequest { page_token: page.next_page_token, ..request });
            self.is_sent = false;
            self.ask(service, feed);
        }
        if !feed.is_listed {
            for object in page.objects {
                feed.assume(name_of(&object.key), &object);
            }
        }
    }
}
