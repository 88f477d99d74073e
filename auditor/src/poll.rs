//! Asks the devices that might hold some objects what they have: many objects to a request where
//! the peer is spinetail, and one HEAD each where it is stock Swift.

use std::collections::HashMap;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use spinetail_client::{Reply, backend_target};
use spinetail_protocol::http::{Method, RequestHead, date};
use spinetail_protocol::sighting::{self, Sighting};
use spinetail_protocol::{
    Headers, NameHash, ObjectName, Partition, PolicyIndex, Status, Timestamp, header,
};
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::{clock, give_way};
use spinetail_store::{Engine, Found, FragmentSelector, ObjectKey, ObjectStore};

use crate::peers::Peers;
use crate::vote::{Ballot, check_peer_clock};

/// Few enough for a slow disk to answer before the timeout.
const QUESTIONS_PER_REQUEST: usize = 250;
const CONCURRENT_HEADS: usize = 16;

/// What `device` has of the object at `key`. `None` if it can't be read.
pub async fn local_sighting(
    device: &ObjectStore,
    engine: &dyn Engine,
    key: ObjectKey,
) -> Option<Sighting> {
    if device.is_being_written(key.hash) {
        return Some(Sighting::Changing);
    }
    Some(match engine.open(key, &FragmentSelector::default()).await.ok()? {
        Found::Nothing => Sighting::Nothing,
        Found::Tombstone(deleted) => Sighting::Deleted(deleted),
        Found::Object(object, _) => {
            Sighting::Present { updated: object.meta_timestamp, deadline: object.deadline }
        }
    })
}

/// An object that the devices are asked about.
pub(crate) struct PolledObject<'a> {
    pub(crate) name: &'a ObjectName,
    pub(crate) hash: NameHash,
    /// The local device that has been looked at already, and what it has.
    pub(crate) seen: Option<(&'a str, Sighting)>,
}

/// One question to one device: which object it is about, and where in the ballot its answer goes.
struct Question {
    polled: usize,
    partition: Partition,
    position: usize,
}

impl Peers<'_> {
    /// The latest state of each object, or `None` if too few of its primaries answer.
    pub async fn newest(
        &self,
        ring: &Ring,
        policy: PolicyIndex,
        names: impl Iterator<Item = &ObjectName>,
    ) -> Vec<Option<Sighting>> {
        let polled =
            |name| PolledObject { name, hash: name.hash(&self.rings.conf().salt), seen: None };
        let polled_objects: Vec<_> = names.map(polled).collect();
        self.poll(ring, policy, &polled_objects, clock::now())
            .await
            .iter()
            .map(Ballot::newest)
            .collect()
    }

    /// A ballot for each object, from its primaries and as many handoffs as a proxy would try. The
    /// caller must judge it at the same `now`, since our clock may be set meanwhile.
    pub(crate) async fn poll(
        &self,
        ring: &Ring,
        policy: PolicyIndex,
        polled_objects: &[PolledObject<'_>],
        now: Timestamp,
    ) -> Vec<Ballot> {
        let mut placements = HashMap::new();
        let mut questions = HashMap::<u32, (_, Vec<_>)>::new();
        let mut answers = Vec::new();
        for (number, polled) in polled_objects.iter().enumerate() {
            give_way().await;
            let partition = ring.partition(&polled.hash);
            let (primaries, devices) = placements.entry(partition).or_insert_with(|| {
                let primaries = ring.primaries(partition);
                let handoffs = ring.handoffs(partition).take(primaries.len());
                (primaries.len(), primaries.into_iter().chain(handoffs).collect::<Vec<_>>())
            });
            let answer = |(position, &device): (usize, &&RingDevice)| {
                let seen =
                    polled.seen.filter(|(name, _)| *name == device.name && (self.is_local)(device));
                if seen.is_none() {
                    let asked =
                        questions.entry(device.id).or_insert_with(|| (device.clone(), Vec::new()));
                    asked.1.push(Question { polled: number, partition, position });
                }
                seen.map(|(_, sighting)| sighting)
            };
            answers.push((*primaries, devices.iter().enumerate().map(answer).collect::<Vec<_>>()));
        }
        let asking = questions
            .values()
            .map(|(device, questions)| self.ask(device, policy, questions, polled_objects, now));
        for ((_, questions), sightings) in questions.values().zip(join_all(asking).await) {
            for (question, sighting) in questions.iter().zip(sightings) {
                answers[question.polled].1[question.position] = sighting;
            }
        }
        answers
            .into_iter()
            .map(|(primaries, mut all)| Ballot {
                handoffs: all.split_off(primaries),
                primaries: all,
            })
            .collect()
    }

    /// An answer for each question. Those at the end are missing if the device fell silent.
    async fn ask(
        &self,
        device: &RingDevice,
        policy: PolicyIndex,
        questions: &[Question],
        polled_objects: &[PolledObject<'_>],
        ours: Timestamp,
    ) -> Vec<Option<Sighting>> {
        let headers = Headers::new()
            .with_display(header::POLICY_INDEX, policy)
            .with(header::REPLICATION, "true");
        let mut answers = Vec::new();
        for chunk in questions.chunks(QUESTIONS_PER_REQUEST) {
            let keys: Vec<_> = chunk
                .iter()
                .map(|question| (question.partition, polled_objects[question.polled].hash))
                .collect();
            let survey = RequestHead::new(
                Method::Survey,
                backend_target(&device.name, Partition(0), &[]),
                headers.clone(),
            );
            let Some(reply) =
                self.request(device, survey, sighting::encode_places(&keys).into()).await
            else {
                break;
            };
            if reply.status == Status::METHOD_NOT_ALLOWED {
                let heads = stream::iter(chunk).map(|question| {
                    let name = polled_objects[question.polled].name;
                    self.head(device, question.partition, name, &headers, ours)
                });
                answers.extend(heads.buffered(CONCURRENT_HEADS).collect::<Vec<_>>().await);
                continue;
            }
            let sightings = sighting::decode_sightings(&reply.body)
                .filter(|sightings| reply.status == Status::OK && sightings.len() == chunk.len());
            let (Some(sightings), theirs) = (sightings, clock_of(&reply)) else {
                break;
            };
            answers.extend(
                sightings
                    .into_iter()
                    .map(|sighting| Some(check_peer_clock(sighting?, theirs, ours))),
            );
        }
        answers
    }

    async fn head(
        &self,
        device: &RingDevice,
        partition: Partition,
        name: &ObjectName,
        headers: &Headers,
        ours: Timestamp,
    ) -> Option<Sighting> {
        let target = backend_target(&device.name, partition, &[&name.as_str()[1..]]);
        let reply = self
            .request(device, RequestHead::new(Method::Head, target, headers.clone()), Bytes::new())
            .await?;
        Some(check_peer_clock(
            Sighting::from_head(reply.status, &reply.headers)?,
            clock_of(&reply),
            ours,
        ))
    }
}

fn clock_of(reply: &Reply) -> Timestamp {
    let secs =
        reply.headers.text("Date").and_then(date::parse).and_then(|secs| secs.try_into().ok());
    secs.map_or_else(clock::now, Timestamp::from_secs)
}
