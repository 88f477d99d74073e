//! What to do about one misplaced upload or deletion. Nothing here does I/O.
//!
//! As in Swift, a copy has the original's timestamp plus an offset of 3, and the original's
//! tombstone has an offset of 1. So a client's later write beats both, and so does a move in the
//! other direction.

use spinetail_protocol::{Digest, Timestamp};

/// What the cluster holds for a name under one policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ObjectState {
    Nothing,
    Tombstone(Timestamp),
    Object { data_at: Timestamp, meta_at: Timestamp, etag: Digest },
}

impl ObjectState {
    fn time(self) -> Option<Timestamp> {
        match self {
            Self::Nothing => None,
            Self::Tombstone(time) | Self::Object { data_at: time, .. } => Some(time),
        }
    }

    /// Whether this is a reconciler's copy of the body `original`, from before `time`.
    fn is_earlier_copy(self, original: Digest, time: Timestamp) -> bool {
        matches!(self, Self::Object { data_at, etag, .. }
            if data_at.offset() != 0 && data_at < time && etag == original)
    }
}

/// What to write under the right policy. Only then does the wrong one get its tombstone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Write {
    Nothing,
    Copy(Timestamp),
    Delete(Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Plan {
    pub write: Write,
    pub clear_source_at: Option<Timestamp>,
}

/// `None` if the queued upload is nowhere to be found yet.
pub(super) fn plan(
    queued_at: Timestamp,
    is_deletion: bool,
    source: ObjectState,
    target: ObjectState,
) -> Option<Plan> {
    let clear = |version: Timestamp| Some(version.plus_offset(1));
    match source {
        ObjectState::Object { data_at, meta_at, etag }
            if data_at > queued_at || (data_at == queued_at && !is_deletion) =>
        {
            let copy_at = meta_at.max(data_at).plus_offset(3);
            // A copy of ours may have been cut short before a quorum had it, or may lack a
            // POST that has come since, so it is made again.
            let is_superseded =
                target.time().is_some_and(|time| time >= data_at && time != copy_at)
                    && !target.is_earlier_copy(etag, copy_at);
            let write = if is_superseded { Write::Nothing } else { Write::Copy(copy_at) };
            Some(Plan { write, clear_source_at: clear(data_at) })
        }
        _ if is_deletion => {
            // One with an offset may be the tombstone of a move, which must not beat that move's
            // copy.
            let at = if queued_at.offset() == 0 { queued_at.plus_offset(3) } else { queued_at };
            let is_superseded =
                target.time().is_some_and(|time| time.normal() >= at.normal() && time != at);
            let write = if is_superseded { Write::Nothing } else { Write::Delete(at) };
            Some(Plan {
                write,
                clear_source_at: clear(queued_at).filter(|_| source.time() < Some(queued_at)),
            })
        }
        // The upload is gone, but what it overwrote must not come back. With no added offset, the
        // tombstone loses to any copy of that upload.
        ObjectState::Tombstone(gone_at)
            if gone_at >= queued_at
                && (target.time() < Some(queued_at)
                    || target == ObjectState::Tombstone(queued_at)) =>
        {
            Some(Plan { write: Write::Delete(queued_at), clear_source_at: clear(queued_at) })
        }
        _ if source.time().max(target.time()) >= Some(queued_at) => {
            Some(Plan { write: Write::Nothing, clear_source_at: clear(queued_at) })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(secs: u64, offset: u64) -> Timestamp {
        Timestamp::from_secs(secs).plus_offset(offset)
    }

    fn object(secs: u64, offset: u64) -> ObjectState {
        version("body", at(secs, offset), at(secs, offset))
    }

    fn version(body: &str, data_at: Timestamp, meta_at: Timestamp) -> ObjectState {
        ObjectState::Object { data_at, meta_at, etag: Digest::of(body) }
    }

    #[test]
    fn an_upload_is_copied_unless_a_client_has_replaced_it() {
        let posted = version("body", at(5, 0), at(8, 0));
        for (target, write) in [
            (ObjectState::Nothing, Write::Copy(at(8, 3))),
            (object(4, 0), Write::Copy(at(8, 3))),
            (object(8, 3), Write::Copy(at(8, 3))),
            (object(5, 3), Write::Copy(at(8, 3))),
            (object(7, 3), Write::Copy(at(8, 3))),
            (object(9, 3), Write::Nothing),
            (version("another", at(6, 3), at(6, 3)), Write::Nothing),
            (object(6, 0), Write::Nothing),
            (ObjectState::Tombstone(at(6, 0)), Write::Nothing),
        ] {
            let expected = Plan { write, clear_source_at: Some(at(5, 1)) };
            assert_eq!(plan(at(5, 0), false, posted, target), Some(expected), "{target:?}");
        }
    }

    #[test]
    fn an_upload_that_is_out_of_reach_waits() {
        for source in [ObjectState::Nothing, object(4, 0), ObjectState::Tombstone(at(4, 0))] {
            assert_eq!(plan(at(5, 0), false, source, object(3, 0)), None);
        }
        let moved = plan(at(5, 0), false, ObjectState::Tombstone(at(5, 1)), object(5, 3));
        assert_eq!(moved.unwrap().write, Write::Nothing);
    }

    #[test]
    fn an_upload_that_has_expired_still_takes_what_it_overwrote() {
        for (target, write) in [
            (object(3, 0), Write::Delete(at(5, 0))),
            (ObjectState::Nothing, Write::Delete(at(5, 0))),
            (ObjectState::Tombstone(at(5, 0)), Write::Delete(at(5, 0))),
            (object(5, 3), Write::Nothing),
            (object(6, 0), Write::Nothing),
        ] {
            let plan = plan(at(5, 0), false, ObjectState::Tombstone(at(7, 0)), target).unwrap();
            assert_eq!(plan.write, write, "{target:?}");
        }
    }

    #[test]
    fn a_deletion_takes_only_what_is_older() {
        let delete = |source, target| plan(at(5, 0), true, source, target).unwrap();
        let done = Plan { write: Write::Delete(at(5, 3)), clear_source_at: None };
        assert_eq!(delete(ObjectState::Tombstone(at(5, 0)), object(4, 3)), done);
        assert_eq!(
            delete(object(4, 0), object(6, 0)),
            Plan { write: Write::Nothing, clear_source_at: Some(at(5, 1)) }
        );
    }

    #[test]
    fn the_tombstone_of_a_move_never_beats_its_copy() {
        for target in [ObjectState::Nothing, object(5, 0), object(5, 3)] {
            let write =
                plan(at(5, 1), true, ObjectState::Tombstone(at(5, 1)), target).unwrap().write;
            assert_eq!(
                write,
                if target == ObjectState::Nothing {
                    Write::Delete(at(5, 1))
                } else {
                    Write::Nothing
                }
            );
        }
    }
}
