//! Rhai scripts: compiled at load, and run without I/O under fixed limits.

mod analysis;
mod budget;
mod engine;
mod record;

use std::borrow::Cow;

use compact_str::CompactString;
use rhai::{AST, Array, Dynamic, EvalAltResult, Map, Scope};

use super::subject::Subject;
use crate::identity::{ClaimsRead, Identity};
use crate::reply::{Denial, Reason};
use budget::Budget;
use engine::ENGINE;
use record::{REQUEST_FIELDS, Record, TOOL_FIELDS, USER_FIELDS};

const VARIABLES: [&str; 8] = ["user", "groups", "roles", "attributes", "scopes", "claims", "request", "tool"];

pub struct Script {
    pub claims_read: ClaimsRead,
    pub source: Box<str>,
    ast: AST,
    /// The variables that the script names. Only these are built for a run.
    reads: Vec<&'static str>,
}

impl Script {
    pub fn compile(source: &str) -> Result<Self, String> {
        let compile_without = |missing: &str| {
            let mut scope = Scope::new();
            for name in VARIABLES.into_iter().filter(|name| *name != missing) {
                scope.push(name, ());
            }
            ENGINE.compile_with_scope(&scope, source)
        };
        if source.trim().is_empty() {
            return Err("the script is empty".into());
        }
        let ast = compile_without("").map_err(|error| format!("the script does not compile: {error}"))?;
        let is_read = |name: &&str| source.contains(name) && compile_without(name).is_err();
        let reads: Vec<_> = VARIABLES.into_iter().filter(is_read).collect();
        let claims_read = analysis::claims_read(if reads.contains(&"claims") { source } else { "" });
        Ok(Self { source: source.into(), ast, reads, claims_read })
    }

    pub fn warnings(&self) -> Vec<String> {
        analysis::warnings(&self.ast)
    }

    pub fn reads(&self, variable: &str) -> bool {
        self.reads.contains(&variable)
    }

    /// Whether it accepts each reading of the path. They share one budget, since a client chooses how many there are.
    pub fn accepts(
        &self,
        identity: &Identity,
        subject: &Subject<'_>,
        paths: &[Cow<'_, str>],
    ) -> Result<bool, Denial> {
        let _budget = Budget::start();
        for path in paths.iter().take(if self.reads("request") { usize::MAX } else { 1 }) {
            if !self.run(identity, subject, path)? {
                return Ok(false);
            }
        }
        Ok(!paths.is_empty())
    }

    fn run(&self, identity: &Identity, subject: &Subject<'_>, path: &str) -> Result<bool, Denial> {
        let mut scope = Scope::new();
        for &name in &self.reads {
            scope.push_dynamic(name, variable(name, identity, subject, path));
        }
        let failure =
            match ENGINE.eval_ast_with_scope::<Dynamic>(&mut scope, &self.ast).map(|value| value.as_bool()) {
                Ok(Ok(verdict)) => return Ok(verdict),
                Ok(Err(kind)) => format!("yielded a value of type `{kind}`, not true or false"),
                Err(error) => describe(&error),
            };
        Err(Reason::ScriptError.because(format!("the script {failure}")))
    }
}

fn variable(name: &str, identity: &Identity, subject: &Subject<'_>, path: &str) -> Dynamic {
    // Rhai would take any type, but sees text only in its own and the standard ones.
    let string = |text: &CompactString| -> Dynamic { text.as_str().into() };
    let list = |items: &[CompactString]| items.iter().map(string).collect::<Array>().into();
    let text = |value: &Option<CompactString>| value.as_ref().map_or(Dynamic::UNIT, string);
    match name {
        "user" => Record::with(
            USER_FIELDS,
            [identity.user.as_str().into(), text(&identity.email), text(&identity.name)],
        ),
        "groups" => list(identity.groups.as_deref().unwrap_or_default()),
        "roles" => list(&identity.roles),
        "scopes" => list(&identity.scopes),
        "tool" => subject.call.map_or(Dynamic::UNIT, |call| {
            Record::with(
                TOOL_FIELDS,
                [call.name.as_ref().into(), rhai::serde::to_dynamic(call.arguments()).unwrap_or_default()],
            )
        }),
        "attributes" => rhai::serde::to_dynamic(&identity.attributes).unwrap_or_default(),
        "claims" => rhai::serde::to_dynamic(identity.claims()).unwrap_or_default(),
        _ => {
            let mut headers = Map::new();
            for (name, value) in subject.request.headers.iter() {
                // Joined as Envoy joins them, so that both of its header encodings read alike.
                let joined = |earlier: &mut Dynamic| *earlier = format!("{earlier},{value}").into();
                headers
                    .entry(name.to_ascii_lowercase().into())
                    .and_modify(joined)
                    .or_insert_with(|| value.into());
            }
            let method = subject.request.method.to_ascii_uppercase();
            // An unknown address is no field, or `request.address != "…"` would hold for it.
            let address = subject.address().map(|address| address.to_string().into());
            let always = [method.into(), subject.host.into(), path.into(), headers.into()];
            Record::with(REQUEST_FIELDS, always.into_iter().chain(address))
        }
    }
}

/// Rhai's own messages can quote values, and a value can be a cookie. These name only the kind.
fn describe(error: &EvalAltResult) -> String {
    let what = match error.unwrap_inner() {
        EvalAltResult::ErrorTooManyOperations(_) => "passed the limit of 100,000 operations".into(),
        EvalAltResult::ErrorTerminated(..) => "passed the limit of 25 ms of CPU time".into(),
        EvalAltResult::ErrorPropertyNotFound(..) => {
            "read a field that `user` or `request` does not have, or an address that is unknown".into()
        }
        EvalAltResult::ErrorDataTooLarge(..) | EvalAltResult::ErrorTooManyVariables(_) => {
            "passed its memory limit".into()
        }
        EvalAltResult::ErrorStackOverflow(_) => "passed the limit of 8 nested calls".into(),
        EvalAltResult::ErrorFunctionNotFound(signature, _) => {
            let name = signature.split(' ').next().filter(|name| name.len() <= 24).unwrap_or_default();
            format!("called `{name}` on a value that has no such function, perhaps a missing claim")
        }
        EvalAltResult::ErrorMismatchDataType(wanted, found, _) => {
            format!("needed a `{wanted}` and got a `{found}`")
        }
        EvalAltResult::ErrorRuntime(..) => "threw an error".into(),
        _ => "failed".to_owned(),
    };
    if error.position().is_none() { what } else { format!("{what} ({})", error.position()) }
}
