//! One subcommand for each route, with its arguments and its help.

use std::collections::BTreeMap;

use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, Subcommand};

use crate::control::api::describe_parameter;
use crate::control::api::routes::{ROUTES, Route};

pub struct Action {
    pub route: &'static Route,
    pub arguments: ArgMatches,
}

fn command(name: &'static str, route: &Route) -> Command {
    let positional = route
        .parameters()
        .into_iter()
        .map(|name| Arg::new(name.clone()).value_name(name.to_uppercase()).required(true));
    let file =
        route.has_file().then(|| Arg::new("file").value_name("FILE").required(true).help("The backup"));
    let if_match = route.is_write().then(|| {
        let help = "Go on only if the object still has this version, which `get` shows";
        Arg::new("if_match").long("if-match").value_name("VERSION").help(help)
    });
    let body = [
        Arg::new("fields")
            .value_name("KEY=VALUE")
            .action(ArgAction::Append)
            .help("A field; the value is JSON if it parses as that, and else text"),
        Arg::new("data")
            .long("data")
            .value_name("JSON")
            .help("All fields as one object; `-` reads it from standard input"),
    ];
    Command::new(name)
        .about(route.summary)
        .args(positional)
        .args(file)
        .args(route.query_parameters().map(flag))
        .args(if_match)
        .args(body.into_iter().filter(|_| route.takes_body()))
}

fn flag(name: &'static str) -> Arg {
    let (kind, help) = describe_parameter(name);
    let flag = Arg::new(name).long(name.replace('_', "-")).help(help);
    match (name, kind) {
        ("q", _) => flag.long("search").short('q').value_name("TEXT"),
        (_, "boolean") => flag.action(ArgAction::Set).num_args(0).default_missing_value("true"),
        _ => flag.value_name(name.to_uppercase()),
    }
}

impl Subcommand for Action {
    fn augment_subcommands(mut admin: Command) -> Command {
        let mut groups: BTreeMap<&str, Vec<Command>> = BTreeMap::new();
        for route in ROUTES {
            match route.command.split_once(' ') {
                Some(("feed", _)) => {}
                Some((noun, verb)) => groups.entry(noun).or_default().push(command(verb, route)),
                None => admin = admin.subcommand(command(route.command, route)),
            }
        }
        let group = |(noun, verbs): (&'static str, Vec<Command>)| {
            let about = verbs.iter().map(Command::get_name).collect::<Vec<_>>().join(", ");
            Command::new(noun)
                .about(about)
                .subcommands(verbs)
                .subcommand_required(true)
                .arg_required_else_help(true)
        };
        admin.subcommands(groups.into_iter().map(group))
    }

    fn augment_subcommands_for_update(admin: Command) -> Command {
        Self::augment_subcommands(admin)
    }

    fn has_subcommand(name: &str) -> bool {
        ROUTES.iter().any(|route| route.command.split(' ').next() == Some(name))
    }
}

impl FromArgMatches for Action {
    fn from_arg_matches(mut arguments: &ArgMatches) -> Result<Self, clap::Error> {
        let mut words = Vec::new();
        while let Some((word, inner)) = arguments.subcommand() {
            words.push(word);
            arguments = inner;
        }
        let route = ROUTES.iter().find(|route| route.command == words.join(" "));
        Ok(Self {
            route: route.ok_or_else(|| clap::Error::new(clap::error::ErrorKind::MissingSubcommand))?,
            arguments: arguments.clone(),
        })
    }

    fn update_from_arg_matches(&mut self, arguments: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(arguments).map(|action| *self = action)
    }
}
