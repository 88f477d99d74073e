//! The names in a few of a device's databases, which show the hash salt that they were written
//! with.

use std::path::Path;

use spinetail_protocol::NameHash;
use spinetail_protocol::constraints::Tier;
use spinetail_store::sample_hash_dirs;

use crate::files::{Databases, is_part_of_database, list};
use crate::read::open_immutable;

impl Databases {
    /// Each database's hash, and its `account` or `account/container`. Those that can't be read are
    /// left out. This blocks, and changes nothing, so Swift may be running.
    pub fn sample_names(&self) -> impl Iterator<Item = (NameHash, String)> + use<> {
        let tier = self.tier;
        sample_hash_dirs(&self.directory()).filter_map(move |(hash, directory)| {
            let is_database = |name: &str| name.ends_with(".db").then(|| name.to_owned());
            let files = list(&directory, is_database).ok()?;
            let (_, path) =
                files.iter().find(|(name, _)| is_part_of_database(name, &hash.to_string()))?;
            Some((hash, read_name(path, tier)?))
        })
    }
}

fn read_name(path: &Path, tier: Tier) -> Option<String> {
    // Joined in SQL, a name would end at the NUL that marks a reserved one.
    let connection = open_immutable(path).ok()?;
    let column = |name: &str| {
        let query = format!("SELECT {name} FROM {}_stat", tier.name());
        connection.query_row(&query, [], |row| row.get::<_, String>(0)).ok()
    };
    match tier {
        Tier::Account => column("account"),
        _ => Some(format!("{}/{}", column("account")?, column("container")?)),
    }
}
