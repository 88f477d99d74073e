//! Accounts and containers, and their listings.

mod account;
mod container;
mod pages;
mod parts;
mod read;

pub use account::{Account, AccountInfo};
pub use container::{Container, ContainerInfo};
pub use pages::{ContainerEntry, Entry, ListOptions, Listing, ObjectEntry};
