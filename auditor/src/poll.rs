//! Asks the devices that might hold some objects what they have: many objects to a request where
//! the peer is spinetail, and one HEAD each where it is stock Swift.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use spinetail_client::{Reply, backend_target};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::sighting::{self, Sighting};
use spinetail_protocol::{
    Endpoint, Headers, NameHash, ObjectName, Partition, PolicyIndex, Status, header,
};
use spinetail_ring::{Ring, RingDevice};
use spinetail_store::{Device, Engine, Found, Place, Wish};

use crate::Peers;
use crate::vote::Ballot;

const CONCURRENT_HEADS: usize = 16;

/// What `device` has at `place`. `None` if it can't tell.
pub async fn sight(device: &Device, engine: &dyn Engine, place: Place) -> Option<Sighting> {
    if device.is_being_written(place.hash) {
        return Some(Sighting::Changing);
    }
    Some(match engine.open(place, &Wish::default()).await.ok()? {
        Found::Nothing => Sighting::Nothing,
        Found::Tombstone(deleted) => Sighting::Deleted(deleted),
        Found::Object(object, _) => {
            Sighting::Present { updated: object.meta_timestamp, deadline: object.deadline }
        }
    })
}

pub(crate) struct Subject<'a> {
    pub(crate) name: &'a ObjectName,
    pub(crate) hash: NameHash,
    /// The local device that has been looked at already, and what it has.
    pub(crate) seen: Option<(&'a str, Sighting)>,
}

/// The subject that one question is about, and where its answer goes.
struct Question {
    subject: usize,
    partition: Partition,
    position: usize,
}

/// The polls of one pass.
pub(crate) struct Poll<'a> {
    peers: Peers<'a>,
    /// A server that has failed once is not waited for again in this pass.
    silent: RefCell<HashSet<Endpoint>>,
}

impl<'a> Poll<'a> {
    pub(crate) fn new(peers: Peers<'a>) -> Self {
        Self { peers, silent: RefCell::default() }
    }

    /// A ballot for each subject, from its primaries and as many handoffs as a proxy would try.
    pub(crate) async fn take(
        &self,
        ring: &Ring,
        policy: PolicyIndex,
        subjects: &[Subject<'_>],
    ) -> Vec<Ballot> {
        let (mut placements, mut questions) = (HashMap::new(), HashMap::<u32, (_, Vec<_>)>::new());
        let mut answers = Vec::new();
        for (number, subject) in subjects.iter().enumerate() {
            let partition = ring.partition(&subject.hash);
            let (primaries, devices) = placements.entry(partition).or_insert_with(|| {
                let primaries = ring.primaries(partition);
                let handoffs = ring.handoffs(partition).take(primaries.len());
                (primaries.len(), primaries.into_iter().chain(handoffs).collect::<Vec<_>>())
            });
            let answer = |(position, &device): (usize, &&RingDevice)| {
                let seen = subject
                    .seen
                    .filter(|(name, _)| *name == device.name && (self.peers.is_local)(device));
                if seen.is_none() {
                    let asked =
                        questions.entry(device.id).or_insert_with(|| (device.clone(), Vec::new()));
                    asked.1.push(Question { subject: number, partition, position });
                }
                seen.map(|(_, sighting)| sighting)
            };
            answers.push((*primaries, devices.iter().enumerate().map(answer).collect::<Vec<_>>()));
        }
        let asking = questions
            .values()
            .map(|(device, questions)| self.ask(device, policy, questions, subjects));
        for ((_, questions), sightings) in questions.values().zip(join_all(asking).await) {
            for (question, sighting) in questions.iter().zip(sightings) {
                answers[question.subject].1[question.position] = sighting;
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

    /// An answer for each question, or none at all.
    async fn ask(
        &self,
        device: &RingDevice,
        policy: PolicyIndex,
        questions: &[Question],
        subjects: &[Subject<'_>],
    ) -> Vec<Option<Sighting>> {
        let headers = Headers::new()
            .with_display(header::POLICY_INDEX, policy)
            .with(header::REPLICATION, "true");
        let places: Vec<_> = questions
            .iter()
            .map(|question| (question.partition, subjects[question.subject].hash))
            .collect();
        let survey = RequestHead::new(
            Method::Survey,
            backend_target(&device.name, Partition(0), &[]),
            headers.clone(),
        );
        let Some(reply) =
            self.request(device, survey, sighting::encode_places(&places).into()).await
        else {
            return Vec::new();
        };
        if reply.status != Status::METHOD_NOT_ALLOWED {
            let sightings =
                sighting::decode_sightings(&reply.body).filter(|_| reply.status == Status::OK);
            return sightings
                .filter(|sightings| sightings.len() == questions.len())
                .unwrap_or_default();
        }
        let head = async |question: &Question| {
            let target = backend_target(
                &device.name,
                question.partition,
                &[&subjects[question.subject].name.as_str()[1..]],
            );
            let reply = self
                .request(
                    device,
                    RequestHead::new(Method::Head, target, headers.clone()),
                    Bytes::new(),
                )
                .await?;
            Sighting::from_head(reply.status, &reply.headers)
        };
        stream::iter(questions).map(head).buffered(CONCURRENT_HEADS).collect().await
    }

    async fn request(&self, device: &RingDevice, head: RequestHead, body: Bytes) -> Option<Reply> {
        let server = &device.replication_address;
        if self.silent.borrow().contains(server) {
            return None;
        }
        let reply = self.peers.pool.request(server, head, body, self.peers.timeouts).await;
        if let Err(error) = &reply
            && self.silent.borrow_mut().insert(server.clone())
        {
            tracing::warn!("can't ask about expired objects: {error}");
        }
        reply.ok()
    }
}
