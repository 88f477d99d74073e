//! Accounts, containers and their listings.

use spinetail_client::{Change, Container, ListOptions};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::block_on;

use super::*;
use crate::harness::{Cluster, Software};

async fn pages(container: &Container, options: ListOptions) -> Vec<String> {
    let mut listing = container.list(options).unwrap();
    let mut pages = Vec::new();
    while let Some(page) = listing.next_page().await.unwrap() {
        pages.push(page.iter().map(|entry| entry.name()).collect::<Vec<_>>().join(","));
    }
    pages
}

fn life_of_an_account(software: Software) {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].software = Tier::ALL.map(|tier| (tier, software)).into();
    cluster.nodes[0].restart();
    let client = patient_client(cluster.swift_dir());
    let account = client.account(ACCOUNT);
    let container = client.container(ACCOUNT, CODED);
    let account = account.unwrap();
    let container = container.unwrap();
    let now = Change::default;
    let names = ["a&b=+ %", "d/1", "d/2", "e/1", "é"];
    block_on(async {
        assert!(matches!(account.head().await, Err(Error::NotFound { .. })));
        create_containers(&client).await;
        let page =
            account.list(ListOptions::default()).unwrap().next_page().await.unwrap().unwrap();
        assert_eq!(page.iter().map(|entry| entry.name()).collect::<Vec<_>>(), [CODED, REPLICATED]);
        let other_policy = container.put(Some(PolicyIndex(0)), now()).await;
        assert!(matches!(other_policy, Err(Error::Conflict(_))));

        for name in names {
            object(&client, CODED, name).put_bytes(now(), "12").await.unwrap();
        }
        let paged = ListOptions { page_size: Some(1), ..ListOptions::default() };
        assert_eq!(pages(&container, paged.clone()).await, names);
        let folders = ListOptions { delimiter: "/".into(), ..paged };
        let from_within = ListOptions { marker: "d/1".into(), ..folders.clone() };
        assert_eq!(pages(&container, from_within).await, ["d/", "e/", "é"]);
        assert_eq!(pages(&container, folders).await, [names[0], "d/", "e/", "é"]);
        let within =
            ListOptions { prefix: "d/".into(), primary: Some(2), ..ListOptions::default() };
        assert_eq!(pages(&container, within).await, ["d/1,d/2"]);

        container.post(now().with("X-Container-Meta-Key", "value")).await.unwrap();
        let info = container.head().await.unwrap().0;
        assert_eq!((info.objects, info.bytes), (5, 10));
        assert_eq!(info.headers.text("X-Container-Meta-Key"), Some("value"));
        assert!(matches!(container.delete(now()).await, Err(Error::Conflict(_))));
        for name in names {
            object(&client, CODED, name).delete(now()).await.unwrap();
        }
        container.delete(now()).await.unwrap();
        assert!(matches!(container.head().await, Err(Error::NotFound { deleted: Some(_), .. })));

        account.post(now().with("X-Account-Meta-Key", "value")).await.unwrap();
        let info = account.head().await.unwrap().0;
        assert_eq!((info.containers, info.headers.text("X-Account-Meta-Key")), (1, Some("value")));
        account.delete(now()).await.unwrap();
        assert!(matches!(account.head().await, Err(Error::AccountDeleted(_))));
        assert!(matches!(account.put(now()).await, Err(Error::AccountDeleted(_))));
    });
}

#[test]
fn an_account_lives_and_dies_on_our_servers() {
    life_of_an_account(Software::Spinetail);
}

#[test]
fn an_account_lives_and_dies_on_stock_servers() {
    life_of_an_account(Software::Stock);
}
