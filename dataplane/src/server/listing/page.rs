//! A listing's page, rendered within the memory budget.
//!
//! A page is rendered on a thread that must not wait. So one that runs out of memory gives back
//! what it has, and only measures the rest. The request then waits for that much, holding nothing,
//! and renders the page once more.

use bytes::Bytes;
use spinetail_index::{IndexError, Summary};
use spinetail_protocol::listing::{ContainerItem, Format, ObjectItem, Page};
use spinetail_runtime::memory::{self, Kind, Reservation};

use super::ListingTarget;
use crate::server::http::{Response, reserved_bytes};

/// The sizes that a page grows through before it doubles. The first is part of what each request
/// reserves, the second still makes a small request, and the third holds a thousand usual items.
const CAPACITIES: [usize; 3] = [8 << 10, 64 << 10, 192 << 10];
/// The most that an item takes besides its texts, with the end of the page.
const MAX_MARKUP_BYTES: usize = 256;
/// As in `\u001f` and `&quot;`.
const MAX_ESCAPE_BYTES: usize = 6;

pub(crate) struct ReservedPage {
    /// `None` once it has run out of memory.
    page: Option<Page>,
    format: Format,
    reservation: Reservation,
    /// What the items so far take, if none has much to escape.
    estimated_bytes: usize,
}

impl ReservedPage {
    fn new(mut page: Page, format: Format, reservation: Reservation) -> Self {
        page.grow_to(reservation.bytes().max(CAPACITIES[0]));
        Self { page: Some(page), format, reservation, estimated_bytes: CAPACITIES[0] }
    }

    pub(crate) fn object(&mut self, item: ObjectItem) {
        if let Some(page) = self.with_room(item.name, item.etag.len() + item.content_type.len()) {
            page.object(item);
        }
    }

    pub(crate) fn container(&mut self, item: ContainerItem) {
        if let Some(page) = self.with_room(item.name, item.policy_name.map_or(0, str::len)) {
            page.container(item);
        }
    }

    pub(crate) fn subdir(&mut self, name: &str) {
        // XML has the name twice.
        if let Some(page) = self.with_room(name, name.len()) {
            page.subdir(name);
        }
    }

    /// The page, with room for an item of that name whose other texts have `other_bytes`.
    #[inline]
    fn with_room(&mut self, name: &str, other_bytes: usize) -> Option<&mut Page> {
        let text_bytes = name.len() + other_bytes;
        self.estimated_bytes += match self.format {
            Format::Plain => name.len() + 1,
            _ => text_bytes + MAX_MARKUP_BYTES,
        };
        let needed =
            self.page.as_ref()?.written_bytes() + MAX_ESCAPE_BYTES * text_bytes + MAX_MARKUP_BYTES;
        if needed > self.reservation.bytes().max(CAPACITIES[0]) {
            self.grow(needed);
        }
        self.page.as_mut()
    }

    #[cold]
    fn grow(&mut self, needed: usize) {
        let doubled = needed.max(2 * self.reservation.bytes());
        let capacity = CAPACITIES.into_iter().find(|&it| it >= needed).unwrap_or(doubled);
        // Both are in use while the page is copied.
        let mut larger = Reservation::new(Kind::Request);
        match &mut self.page {
            Some(page) if larger.try_resize(capacity) => page.grow_to(capacity),
            _ => self.page = None,
        }
        self.reservation = larger;
    }

    /// The body, or else about how much memory it needs.
    fn finish(self) -> Result<Bytes, usize> {
        let page = self.page.ok_or(self.estimated_bytes)?;
        Ok(reserved_bytes(page.finish().into(), self.reservation))
    }
}

/// Has `list` fill a page. Gives `None` if the listing is missing.
pub(crate) async fn render_page(
    target: &ListingTarget<'_>,
    format: Format,
    list: impl AsyncFn(ReservedPage) -> Result<Option<(Summary, ReservedPage)>, IndexError>,
) -> Result<Option<(Summary, Bytes)>, Response> {
    let mut reservation = Reservation::new(Kind::Request);
    let mut has_waited = false;
    loop {
        let page = ReservedPage::new(target.page(format), format, reservation);
        let Some((summary, page)) = list(page).await? else { return Ok(None) };
        match page.finish() {
            Ok(body) => return Ok(Some((summary, body))),
            Err(_) if has_waited => return Err(memory::refuse().into()),
            Err(needed) => {
                let memory = memory::reserve(Kind::Request, needed);
                reservation = target.ticket.outside_queue(memory).await?;
            }
        }
        has_waited = true;
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Timestamp;
    use spinetail_protocol::constraints::Tier;

    use super::*;

    #[test]
    fn a_page_never_outgrows_its_reservation_whatever_its_names_hold() {
        for format in [Format::Plain, Format::Json, Format::Xml] {
            for name in [String::new(), "\u{1f}".repeat(1000), "\"".repeat(1000)] {
                let empty = Page::new(format, Tier::Container, "c");
                let mut page = ReservedPage::new(empty, format, Reservation::new(Kind::Request));
                let name = name.as_str();
                let bytes = u64::MAX;
                let last_modified = Timestamp::ZERO;
                for _ in 0..100 {
                    let item =
                        ObjectItem { name, etag: "", bytes, content_type: "", last_modified };
                    page.object(item);
                    let policy_name = Some("");
                    let item =
                        ContainerItem { name, objects: bytes, bytes, last_modified, policy_name };
                    page.container(item);
                    page.subdir(name);
                }
                let capacity = page.page.unwrap().finish().capacity();
                assert_eq!(capacity, page.reservation.bytes().max(CAPACITIES[0]), "{format:?}");
            }
        }
    }
}
