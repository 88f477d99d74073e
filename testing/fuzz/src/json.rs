//! The JSON bodies of REPLICATE, UPDATE, SURVEY and CALL, and of the replies to them.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use spinetail_client::{ContainerEntry, Entry, ObjectEntry};
use spinetail_protocol::call::{Call, Change, Remnant, Row, State};
use spinetail_protocol::sighting;

pub(crate) fn check(input: &[u8]) {
    spinetail_index::fuzzing::json(input);
    if let Ok(call) = Call::decode(input) {
        assert_eq!(Call::decode(&call.encode()), Ok(call));
    }
    assert_round_trip::<Option<State>>(input);
    assert_round_trip::<Vec<Change>>(input);
    assert_round_trip::<Vec<Option<Row>>>(input);
    assert_round_trip::<Vec<Remnant>>(input);
    if let Some(places) = sighting::decode_places(input) {
        assert_eq!(sighting::decode_places(&sighting::encode_places(&places)), Some(places));
    }
    if let Some(seen) = sighting::decode_sightings(input) {
        assert_eq!(sighting::decode_sightings(&sighting::encode_sightings(&seen)), Some(seen));
    }
    let _ = serde_json::from_slice::<Vec<Entry<ObjectEntry>>>(input);
    let _ = serde_json::from_slice::<Vec<Entry<ContainerEntry>>>(input);
}

fn assert_round_trip<T: DeserializeOwned + Serialize + PartialEq + Debug>(input: &[u8]) {
    if let Ok(value) = serde_json::from_slice::<T>(input) {
        let again = serde_json::to_vec(&value).and_then(|json| serde_json::from_slice(&json));
        assert_eq!(again.ok(), Some(value));
    }
}
