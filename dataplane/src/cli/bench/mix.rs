//! Which operation each request is.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::Serialize;

use super::catalog::scatter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Operation {
    Get,
    Head,
    Put,
    Delete,
    List,
    Row,
}

impl Operation {
    const ALL: [Self; 6] = [Self::Get, Self::Head, Self::Put, Self::Delete, Self::List, Self::Row];

    pub(super) fn name(self) -> &'static str {
        ["get", "head", "put", "delete", "list", "row"][self as usize]
    }
}

/// Each operation with the sum of the weights up to its own.
#[derive(Clone, Debug)]
pub(super) struct Mix(Vec<(Operation, u64)>);

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut shares = Vec::new();
        let mut total = 0;
        for item in text.split(',') {
            let (name, weight) = item.split_once('=').unwrap_or((item, "1"));
            let operation =
                Operation::ALL.into_iter().find(|it| name.eq_ignore_ascii_case(it.name()));
            let names = || Operation::ALL.map(Operation::name).join(", ");
            let operation = operation.ok_or_else(|| format!("{name:?} is none of {}", names()))?;
            let weight: u32 =
                weight.parse().map_err(|_| "weights are whole numbers: get=9,put=1")?;
            total += u64::from(weight);
            shares.extend((weight > 0).then_some((operation, total)));
        }
        if shares.is_empty() { Err("some weight must be above 0".into()) } else { Ok(Self(shares)) }
    }
}

impl Mix {
    pub(super) fn has_any(&self, operations: &[Operation]) -> bool {
        self.0.iter().any(|(operation, _)| operations.contains(operation))
    }

    pub(super) fn weights(&self) -> BTreeMap<Operation, u64> {
        let mut weights = BTreeMap::new();
        let mut before = 0;
        for &(operation, up_to) in &self.0 {
            *weights.entry(operation).or_default() += up_to - std::mem::replace(&mut before, up_to);
        }
        weights
    }

    pub(super) fn pick(&self, request: u64) -> Operation {
        let draw = scatter(request) % self.0[self.0.len() - 1].1;
        self.0[self.0.partition_point(|&(_, up_to)| up_to <= draw)].0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_come_as_often_as_their_weights_say() {
        let mix: Mix = "GET=8,head=0,put,delete=1".parse().unwrap();
        let percent =
            |operation| (0..100_000).filter(|&n| mix.pick(n) == operation).count() as f64 / 1e3;
        assert_eq!(Operation::ALL.map(|it| percent(it).round()), [80.0, 0.0, 10.0, 10.0, 0.0, 0.0]);
        assert_eq!(Vec::from_iter(mix.weights().into_values()), [8, 1, 1]);
        assert!(!mix.has_any(&[Operation::Head]));
        for text in ["", "get=0", "get=-1", "post", "get,,put"] {
            assert!(text.parse::<Mix>().is_err(), "{text}");
        }
    }
}
