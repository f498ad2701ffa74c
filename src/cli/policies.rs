//! `evictd policies`.

use super::output::{Cell, Output, Row, say};
use crate::{api::listing, proto::PolicyInfo};

#[derive(clap::Args)]
pub struct Args {
    /// Describe this policy's parameters
    name: Option<crate::policy::Choice>,
    #[command(flatten)]
    output: Output,
}

pub fn run(Args { name, output }: Args) -> anyhow::Result<()> {
    let policies = listing::policies();
    let Some(policy) =
        name.and_then(|name| policies.iter().find(|policy| policy.name == name.spec().name))
    else {
        return Ok(
            output.list(&policies.iter().map(|policy| row(policy, output)).collect::<Vec<_>>())?
        );
    };
    if output.is_table() {
        say(format_args!("{}: {}\n", policy.name, policy.description))?;
    }
    let parameters = policy.parameters.iter().map(|parameter| {
        Row(vec![
            ("parameter", Cell::text(&parameter.name)),
            ("default", Cell::text(&parameter.default_value)),
            ("accepts", Cell::text(&parameter.accepts)),
            ("description", Cell::text(&parameter.description)),
        ])
    });
    Ok(output.list(&parameters.collect::<Vec<_>>())?)
}

fn row(policy: &PolicyInfo, output: Output) -> Row {
    let parameters: Vec<_> =
        policy.parameters.iter().map(|p| format!("{}={}", p.name, p.default_value)).collect();
    let mark = if policy.is_default && output.is_table() { " (default)" } else { "" };
    Row(vec![
        ("name", Cell::text(format_args!("{}{mark}", policy.name))),
        ("family", Cell::text(&policy.family)),
        ("description", Cell::text(&policy.description)),
        ("parameters", Cell::text(parameters.join(" "))),
        ("is_default", Cell::Flag(policy.is_default).when(!output.is_table())),
        ("simulator_only", Cell::Flag(policy.simulator_only).when(!output.is_table())),
    ])
}
