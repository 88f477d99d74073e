//! When requests are due, and when a phase ends.

use std::time::Duration;

use super::outcome::Outcome;

/// Requests that were never sent are accounted for in at most so many steps.
const BACKLOG_STEPS: u64 = 10_000;

#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// Without one, each connection sends its next request when the last is answered.
    pub rate: Option<f64>,
    pub span: Duration,
    pub requests: u64,
}

impl Pace {
    pub(super) const UNTIL_DONE: Self =
        Self { rate: None, span: Duration::MAX, requests: u64::MAX };

    /// Since the start.
    pub(super) fn due(self, request: u64) -> Option<Duration> {
        self.rate.map(|rate| Duration::from_secs_f64(request as f64 / rate))
    }

    /// The requests that fell due but found no free connection before the end: the number of one,
    /// how long it had waited by then, and how many it stands for. To leave them out would make a
    /// server that can't keep up look better than it is.
    pub(super) fn backlog(
        self,
        outcome: &Outcome,
    ) -> impl Iterator<Item = (u64, Duration, u64)> + use<> {
        let sent = outcome.tally.requests();
        let end = outcome.cut_off_at.unwrap_or_default();
        let due = ((self.rate.unwrap_or(0.0) * end.as_secs_f64()).ceil() as u64).min(self.requests);
        let step = due.saturating_sub(sent).div_ceil(BACKLOG_STEPS).max(1);
        (sent..due).step_by(step as usize).map(move |request| {
            let waited = end.saturating_sub(self.due(request).unwrap_or(end));
            (request, waited, step.min(due - request))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_were_never_sent_count_with_their_wait() {
        let pace = Pace { rate: Some(10_001.0), ..Pace::UNTIL_DONE };
        let cut_off = Outcome { cut_off_at: Some(Duration::from_secs(3)), ..Outcome::default() };
        let backlog: Vec<_> = pace.backlog(&cut_off).collect();
        assert_eq!(backlog.iter().map(|(.., count)| count).sum::<u64>(), 30_003);
        assert_eq!(backlog[0].1, Duration::from_secs(3));
        assert_eq!(pace.backlog(&Outcome::default()).count(), 0);
        assert_eq!(Pace::UNTIL_DONE.backlog(&cut_off).count(), 0);
    }
}
