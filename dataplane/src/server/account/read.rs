//! GET and HEAD of an account.

use spinetail_index::{ContainerRow, Entry, Summary};
use spinetail_protocol::listing::{ContainerItem, Format};
use spinetail_protocol::{Headers, Status, header};
use spinetail_ring::Policies;
use spinetail_runtime::clock;

use crate::server::http::{Outcome, Response};
use crate::server::listing::{
    ListingTarget, PUT_TIMESTAMP, ReservedPage, account_deleted, listing_response, render_page,
};

pub(super) async fn head(target: &ListingTarget<'_>) -> Outcome {
    let format = Format::negotiate(&target.params(), target.headers)?;
    let summary = target.index().await?.summary(target.address, clock::now()).await?;
    Ok(listing_response(describe(target, summary)?, format, None))
}

pub(super) async fn get(target: &ListingTarget<'_>) -> Outcome {
    let params = target.params();
    let query = target.query(&params)?;
    let format = Format::negotiate(&params, target.headers)?;
    let index = target.index().await?;
    let list = async |page| {
        let node = target.core.node.clone();
        let visit = move |page: &mut ReservedPage, entry: Entry<ContainerRow>| {
            render(page, entry, &node.swift().policies)
        };
        index.list_containers(target.address, query.clone(), clock::now(), page, visit).await
    };
    let (summary, page) = render_page(target, format, list).await?.unzip();
    Ok(listing_response(describe(target, summary)?, format, page))
}

fn render(page: &mut ReservedPage, entry: Entry<ContainerRow>, policies: &Policies) {
    let (name, row) = match entry {
        Entry::Subdir(name) => return page.subdir(name),
        Entry::Row(name, row) => (name, row),
    };
    page.container(ContainerItem {
        name,
        objects: row.objects,
        bytes: row.bytes,
        last_modified: row.put_at,
        policy_name: policies.get(row.policy).map(|policy| policy.name.as_str()),
    });
}

/// The headers of a live account, or the reply for one that is not.
fn describe(target: &ListingTarget, summary: Option<Summary>) -> Result<Headers, Response> {
    let summary = summary.ok_or_else(|| Response::new(Status::NOT_FOUND))?;
    if summary.is_deleted {
        return Err(account_deleted(Status::NOT_FOUND));
    }
    let Summary { standing, metadata: mut headers, .. } = summary;
    headers.set_display(header::TIMESTAMP, summary.created_at.normal());
    headers.set_display(PUT_TIMESTAMP, standing.put_at.normal());
    let mut count = |scope: &str, counts: [u64; 3]| {
        for (name, count) in ["Container-Count", "Object-Count", "Bytes-Used"].iter().zip(counts) {
            headers.set_titled(
                format!("X-Account-{scope}{name}").as_bytes(),
                count.to_string().as_bytes(),
            );
        }
    };
    count("", [summary.containers, standing.objects, standing.bytes]);
    for (index, totals) in summary.by_policy {
        if let Some(policy) = target.core.node.swift().policies.get(index) {
            let scope = format!("Storage-Policy-{}-", policy.name);
            count(&scope, [totals.containers, totals.objects, totals.bytes]);
        }
    }
    Ok(headers)
}
