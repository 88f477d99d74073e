//! What one device has of an object, and the bodies of SURVEY: our request that asks about many at once.
//!
//! The request is JSON `[[partition, "hash"], ...]`. The reply has an entry for each, in order.

use serde::{Deserialize, Serialize};

use crate::{Deadline, Headers, NameHash, Partition, Status, Timestamp, header};

/// The most objects that one request names. A *place* is an object's partition and hash.
pub const MAX_PLACES: usize = 10_000;

/// The state of an object on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    Nothing,
    Deleted(Timestamp),
    /// The object exists, though it may have expired. `updated` is the time of its metadata.
    Present {
        updated: Timestamp,
        deadline: Option<Deadline>,
    },
    /// A PUT or POST is under way.
    Changing,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum JsonSighting {
    Nothing,
    Deleted(String),
    Present {
        updated: String,
        deadline: Option<u64>,
    },
    Changing,
    #[serde(other)]
    Unknown,
}

impl Sighting {
    /// Reads the reply to a HEAD with `X-Backend-Replication`. `None` if the device could not tell.
    pub fn from_head(status: Status, headers: &Headers) -> Option<Self> {
        match (status, headers.parsed(header::BACKEND_TIMESTAMP)) {
            (Status::OK, Some(updated)) => {
                Some(Self::Present { updated, deadline: headers.parsed(header::DELETE_AT) })
            }
            (Status::NOT_FOUND, deleted) => Some(deleted.map_or(Self::Nothing, Self::Deleted)),
            _ => None,
        }
    }
}

pub fn encode_places(places: &[(Partition, NameHash)]) -> Vec<u8> {
    let places: Vec<_> =
        places.iter().map(|(partition, hash)| (partition.0, hash.to_string())).collect();
    serde_json::to_vec(&places).expect("numbers and text are JSON")
}

pub fn decode_places(json: &[u8]) -> Option<Vec<(Partition, NameHash)>> {
    let places: Vec<(u32, &str)> =
        serde_json::from_slice(json).ok().filter(|places: &Vec<_>| places.len() <= MAX_PLACES)?;
    places
        .into_iter()
        .map(|(partition, hash)| Some((Partition(partition), NameHash::from_hex(hash)?)))
        .collect()
}

/// `None` stands for an object that the device could not read.
pub fn encode_sightings(sightings: &[Option<Sighting>]) -> Vec<u8> {
    let wire = |sighting: &Option<Sighting>| match *sighting {
        None => JsonSighting::Unknown,
        Some(Sighting::Nothing) => JsonSighting::Nothing,
        Some(Sighting::Changing) => JsonSighting::Changing,
        Some(Sighting::Deleted(deleted)) => JsonSighting::Deleted(deleted.to_string()),
        Some(Sighting::Present { updated, deadline }) => JsonSighting::Present {
            updated: updated.to_string(),
            deadline: deadline.map(Deadline::secs),
        },
    };
    serde_json::to_vec(&sightings.iter().map(wire).collect::<Vec<_>>())
        .expect("numbers and text are JSON")
}

pub fn decode_sightings(json: &[u8]) -> Option<Vec<Option<Sighting>>> {
    let sighting = |wire| match wire {
        JsonSighting::Unknown => None,
        JsonSighting::Nothing => Some(Sighting::Nothing),
        JsonSighting::Changing => Some(Sighting::Changing),
        JsonSighting::Deleted(deleted) => deleted.parse().ok().map(Sighting::Deleted),
        JsonSighting::Present { updated, deadline } => Some(Sighting::Present {
            updated: updated.parse().ok()?,
            deadline: deadline.map(Deadline::from_secs),
        }),
    };
    Some(
        serde_json::from_slice::<Vec<JsonSighting>>(json).ok()?.into_iter().map(sighting).collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wire_form_is_fixed() {
        let json = br#"["nothing",{"deleted":"0000000005.00000"},{"present":{"updated":"0000000005.00000","deadline":9}},"changing","unknown"]"#;
        let at = Timestamp::from_secs(5);
        let deadline = Some(Deadline::from_secs(9));
        let known = [
            Sighting::Nothing,
            Sighting::Deleted(at),
            Sighting::Present { updated: at, deadline },
            Sighting::Changing,
        ];
        let sightings: Vec<_> = known.into_iter().map(Some).chain([None]).collect();
        assert_eq!(
            (encode_sightings(&sightings), decode_sightings(json)),
            (json.to_vec(), Some(sightings))
        );
        let places = format!(r#"[[7,"{}"]]"#, "ab".repeat(16));
        assert_eq!(encode_places(&decode_places(places.as_bytes()).unwrap()), places.as_bytes());
        assert_eq!(decode_places(br#"[[7,"ab"]]"#), None);
    }
}
