//! `spinetail stat`.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spinetail_client::Client;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::date::format_iso_8601;
use spinetail_protocol::{Deadline, Headers, PolicyIndex, header};

use crate::cli::common::args::ReadOptions;
use crate::cli::common::args::name::{self, Name};
use crate::cli::common::terminal::output::Output;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  spinetail stat AUTH_test/photos/cat.jpg --json")]
pub(crate) struct Args {
    /// What to describe
    #[arg(value_name = name::ANY)]
    name: Name,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: ReadOptions,
}

/// In the order in which people read them.
type Fields = Vec<(&'static str, Value)>;

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let output = Output::new();
    let mut fields = vec![("name", args.name.path().into())];
    fields.extend(describe(&args.reading.client()?, &args.name).await?);
    if args.json {
        return output.print(&(Output::json(&BTreeMap::from_iter(fields))? + "\n"));
    }
    let lines = fields.iter().flat_map(|(key, value)| lines(key, value));
    output.print(&lines.map(|line| output.text(&line).into_owned() + "\n").collect::<String>())
}

async fn describe(client: &Client, name: &Name) -> anyhow::Result<Fields> {
    let failed = |error| name.explain("describe", &error);
    if name.container.is_empty() {
        let (info, _) =
            client.account(&name.account).map_err(failed)?.head().await.map_err(failed)?;
        Ok(vec![
            ("containers", info.containers.into()),
            ("objects", info.objects.into()),
            ("bytes", info.bytes.into()),
            ("metadata", user_metadata(Tier::Account, &info.headers)),
        ])
    } else if name.object.is_empty() {
        let container = client.container(&name.account, &name.container).map_err(failed)?;
        let (info, _) = container.head().await.map_err(failed)?;
        Ok(vec![
            ("policy", policy_name(client, info.policy)),
            ("objects", info.objects.into()),
            ("bytes", info.bytes.into()),
            ("last_modified", format_iso_8601(info.put_timestamp).into()),
            ("metadata", user_metadata(Tier::Container, &info.headers)),
        ])
    } else {
        let (object, policy) = name.find(client).await?;
        let (info, _) = object.head().await.map_err(failed)?;
        Ok(vec![
            ("policy", policy_name(client, policy)),
            ("bytes", info.length.into()),
            ("content_type", json!(info.metadata.text(header::CONTENT_TYPE))),
            ("etag", info.etag.to_string().into()),
            ("last_modified", format_iso_8601(info.meta_timestamp).into()),
            ("data_timestamp", info.data_timestamp.to_string().into()),
            ("meta_timestamp", info.meta_timestamp.to_string().into()),
            ("delete_at", json!(info.deadline().map(Deadline::secs))),
            ("metadata", user_metadata(Tier::Object, &info.metadata)),
        ])
    }
}

fn policy_name(client: &Client, index: PolicyIndex) -> Value {
    json!(client.rings().conf().policies.get(index).map(|policy| &policy.name))
}

fn user_metadata(tier: Tier, headers: &Headers) -> Value {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let item = |(name, value)| {
        Some((text(header::strip_prefix(name, tier.user_meta_prefix())?), text(value).into()))
    };
    Value::Object(headers.iter().filter_map(item).collect())
}

fn lines(key: &str, value: &Value) -> Vec<String> {
    let line = |text: String| format!("{:16}{text}", key.replace('_', " "));
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match value {
        Value::Null => Vec::new(),
        Value::Object(items) => {
            items.iter().map(|(name, value)| line(format!("{name}={}", plain(value)))).collect()
        }
        _ => vec![line(plain(value))],
    }
}
