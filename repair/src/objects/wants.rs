//! The receiver's side of an offer: what the device has of that object, and so what it wants.

use spinetail_protocol::Partition;
use spinetail_protocol::ssync::{Offer, Stamps, Want};
use spinetail_store::{Engine, Found, FragmentSelector, ObjectKey, StoreError};

use super::sync_set::select_fragment;

/// `index` is the fragment that the device is to hold. If that is here but not durable, a durable
/// offer commits it.
///
/// The object is opened and not only listed, since wanting nothing lets the sender drop its copy.
pub async fn wanted(
    engine: &dyn Engine,
    partition: Partition,
    index: Option<u8>,
    offer: Offer,
) -> Result<Option<Want>, StoreError> {
    let key = ObjectKey::new(partition, offer.hash);
    let offered = offer.stamps.data;
    let mut held = held_stamps(engine, key, index, offer).await?;
    if let Some(index) = index.filter(|_| held.is_none_or(|held| held.data < offered))
        && let Found::Object(not_durable, _) =
            engine.open(key, &select_fragment(offered, index)).await?
        && (not_durable.data.timestamp, not_durable.data.fragment_index()) == (offered, Some(index))
    {
        if offer.durable {
            engine.commit(key, offered, index).await?;
            held = held_stamps(engine, key, Some(index), offer).await?;
        } else {
            // Metadata can't be stored for it before it is durable.
            held = Some(offer.stamps);
        }
    }
    Ok(Want::of(offer.stamps, held))
}

async fn held_stamps(
    engine: &dyn Engine,
    key: ObjectKey,
    index: Option<u8>,
    offer: Offer,
) -> Result<Option<Stamps>, StoreError> {
    Ok(match engine.open(key, &FragmentSelector { index, preferences: None }).await? {
        Found::Nothing => None,
        // However new the offered metadata is, it went with its data.
        Found::Tombstone(timestamp) if timestamp >= offer.stamps.data => Some(offer.stamps),
        Found::Tombstone(timestamp) => Some(Stamps::at(timestamp)),
        Found::Object(object, _) => Some(Stamps {
            data: object.data.timestamp,
            meta: object.meta_timestamp,
            content_type: object.content_type_timestamp,
        }),
    })
}
