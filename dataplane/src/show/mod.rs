//! `status`, `locate` and `inspect`: commands that look and change nothing.

mod inspect;
mod locate;
mod screen;
mod status;

use std::process::ExitCode;

use spinetail_ring::{Policy, SwiftConf};

use crate::terminal::output::Closed;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show a running node's devices, requests and jobs
    Status(status::Args),
    /// Show where a name lives, and what each of those devices has of it
    Locate(locate::Args),
    /// Show what a device holds, whether or not its node is running
    Inspect(inspect::Args),
}

/// What a command found, having worked. The discriminant is its exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Sound = 0,
    Trouble = 3,
    Absent = 4,
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        let verdict = match self {
            Self::Status(args) => status::run(&args),
            Self::Locate(args) => spinetail_runtime::try_block_on(locate::run(&args))?,
            Self::Inspect(args) => inspect::run(&args),
        };
        match verdict {
            Err(error) if error.is::<Closed>() => Ok(ExitCode::SUCCESS),
            verdict => Ok(ExitCode::from(verdict? as u8)),
        }
    }
}

/// The policy that `--policy` names, or else all of them.
pub(crate) fn chosen_policies<'a>(
    swift: &'a SwiftConf,
    name: Option<&str>,
) -> anyhow::Result<Vec<&'a Policy>> {
    let Some(name) = name else { return Ok(swift.policies.iter().collect()) };
    let policy = swift.policies.by_name(name).ok_or_else(|| {
        let known: Vec<_> = swift.policies.iter().map(|policy| policy.name.as_str()).collect();
        anyhow::anyhow!("swift.conf has no policy {name:?}; use one of {}", known.join(", "))
    })?;
    Ok(vec![policy])
}
