//! PUT, POST and DELETE of an account, and the PUT of a container's row.

use spinetail_index::{ContainerRow, Fault, Rejection};
use spinetail_protocol::{PolicyIndex, Status, header};
use spinetail_runtime::clock;

use crate::server::http::{Outcome, Response, required_timestamp};
use crate::server::listing::{ListingTarget, account_deleted, invalid_header, overrides_deleted};

pub(super) async fn put(target: &ListingTarget<'_>) -> Outcome {
    let index = target.index_with_room().await?;
    let new = target.new_listing(required_timestamp(target.headers)?, PolicyIndex(0));
    match index.put_account(target.address, new, target.metadata_update(), clock::now()).await {
        Ok(true) => Ok(Response::new(Status::CREATED)),
        Ok(false) => Ok(Response::new(Status::ACCEPTED)),
        Err(error) if error.fault == Fault::Rejected(Rejection::AccountDeleted) => {
            Err(account_deleted(Status::FORBIDDEN).with_body("text/plain", "Recently deleted"))
        }
        Err(error) => Err(error.into()),
    }
}

pub(super) async fn post(target: &ListingTarget<'_>) -> Outcome {
    let time = required_timestamp(target.headers)?;
    let index = target.index_with_room().await?;
    index.post_account(target.address, time, target.metadata_update(), clock::now()).await?;
    Ok(Response::new(Status::NO_CONTENT))
}

pub(super) async fn delete(target: &ListingTarget<'_>) -> Outcome {
    let time = required_timestamp(target.headers)?;
    target
        .index()
        .await?
        .delete_account(target.address, target.deletion(time), clock::now())
        .await?;
    Ok(account_deleted(Status::NO_CONTENT))
}

pub(super) async fn put_row(target: &ListingTarget<'_>, container: &str) -> Outcome {
    let index = target.index_with_room().await?;
    let headers = target.headers;
    let now = clock::now();
    let time = if headers.contains(header::TIMESTAMP) { required_timestamp(headers)? } else { now };
    let new = target.hidden_account().map(|_| target.new_listing(time, PolicyIndex(0)));
    let row = ContainerRow::from_headers(headers).map_err(invalid_header)?;
    let named = (container.to_owned(), row);
    index.merge_container(target.address, new, named, overrides_deleted(headers), now).await?;
    Ok(Response::new(if row.deleted_at > row.put_at {
        Status::NO_CONTENT
    } else {
        Status::CREATED
    }))
}
