//! The account server.

mod read;
mod write;

use spinetail_protocol::Status;
use spinetail_protocol::http::Method;

use crate::server::http::Outcome;
use crate::server::listing::ListingTarget;

pub(crate) async fn handle(target: &ListingTarget<'_>, method: Method) -> Outcome {
    match (method, target.row) {
        (Method::Put, Some(container)) => write::put_row(target, container).await,
        (_, Some(_)) => Err(Status::BAD_REQUEST.because("Invalid path").into()),
        (Method::Get, None) => read::get(target).await,
        (Method::Head, None) => read::head(target).await,
        (Method::Put, None) => write::put(target).await,
        (Method::Post, None) => write::post(target).await,
        (Method::Delete, None) => write::delete(target).await,
        _ => Err(Status::METHOD_NOT_ALLOWED.into()),
    }
}
