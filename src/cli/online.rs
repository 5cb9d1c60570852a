//! `portcullis validate --online`: asks each identity provider what a running server would ask it.

use std::sync::Arc;

use serde_json::Value;

use crate::config::Severity;
use crate::identity::Issuer;
use crate::jwt::Discovery;
use crate::session::Provider;
use crate::snapshot::Snapshot;

/// How grave it is, the key that it is about, and what to do.
pub type Finding = (Severity, String, String);

pub async fn check(snapshot: &Snapshot) -> Vec<Finding> {
    let providers = || {
        snapshot
            .compiler
            .providers
            .iter()
            .filter_map(|(name, provider)| Some((name.clone(), provider.clone()?)))
    };
    let start = |issuer: &Arc<Issuer>| {
        let own = providers()
            .filter(|(_, provider)| provider.issuer().is_some_and(|used| Arc::ptr_eq(used, issuer)));
        tokio::spawn(check_issuer(issuer.clone(), own.collect()))
    };
    let mut findings = Vec::new();
    for task in snapshot.issuers.values().map(start).collect::<Vec<_>>() {
        findings.extend(
            task.await.unwrap_or_else(|error| vec![(Severity::Error, "issuers".into(), error.to_string())]),
        );
    }
    findings
}

async fn check_issuer(issuer: Arc<Issuer>, providers: Vec<(String, Arc<Provider>)>) -> Vec<Finding> {
    let key = format!("issuers.{}", issuer.name);
    let mut findings: Vec<Finding> = match issuer.keys.probe().await {
        // Key sets often hold a key for encryption too, which is nothing to mend.
        Ok(skipped) => skipped
            .into_iter()
            .filter(|why| !why.ends_with("is not for signatures"))
            .map(|why| {
                (Severity::Warning, key.clone(), format!("{why}, so tokens that it signs are refused"))
            })
            .collect(),
        Err(cause) => {
            return vec![(Severity::Error, key, format!("cannot get the keys: {}", with_advice(&cause)))];
        }
    };
    if providers.is_empty() {
        return findings;
    }
    match issuer.discovery().await {
        Err(cause) => findings.push((
            Severity::Error,
            key,
            format!("logins need the discovery document: {}", with_advice(&cause)),
        )),
        Ok(document) => {
            for (name, provider) in providers {
                let found = check_login(&document, &provider).into_iter();
                findings.extend(
                    found.map(|(severity, message)| (severity, format!("providers.{name}"), message)),
                );
            }
        }
    }
    findings
}

fn check_login(document: &Discovery, provider: &Provider) -> Vec<(Severity, String)> {
    let missing = ["authorization_endpoint", "token_endpoint"]
        .into_iter()
        .filter_map(|name| document.endpoint(name).err());
    let mut findings: Vec<_> = missing
        .map(|cause| {
            (Severity::Error, format!("{cause}; give that address in the issuer's `discovery_overrides`"))
        })
        .collect();
    let lacks = |member: &str, wanted: &str| {
        let listed = document
            .members
            .get(member)
            .filter(|list| list.as_array().is_some_and(|list| !list.contains(&wanted.into())));
        listed.map(Value::to_string)
    };
    // Providers often list less than they accept, so these are only warnings.
    let methods = "token_endpoint_auth_methods_supported";
    let doubts = [
        lacks("response_types_supported", "code").map(|_| "the provider does not list the code flow, which logins use; turn it on there".into()),
        lacks("code_challenge_methods_supported", "S256").map(|_| "the provider does not list PKCE with S256, which logins use; turn it on there".into()),
        provider.client_method().and_then(|method| match (method, lacks(methods, method)?) {
            ("none", _) => Some("the client has no `client_secret`, and the provider does not list clients without one; add it, unless the client is public".into()),
            (_, listed) => Some(format!("the client uses `{method}`, and the provider lists only {listed}; change `client_auth`")),
        }),
    ];
    findings.extend(doubts.into_iter().flatten().map(|message| (Severity::Warning, message)));
    findings
}

/// Causes that come from the network say what happened, but not what to do.
fn with_advice(cause: &str) -> String {
    let has = |words: &[&str]| words.iter().any(|word| cause.to_lowercase().contains(word));
    let advice = match () {
        () if has(&["`issuer`"]) => return cause.into(),
        () if has(&["unknownissuer", "causedasendentity"]) => {
            "if the provider has a private authority, name its certificate in `ca_file`"
        }
        () if has(&["certificate"]) => {
            "check that the address has the name in the provider's certificate, and that this has not expired"
        }
        () if has(&["dns", "lookup"]) => {
            "check the spelling of the host, and that this machine can resolve it"
        }
        () if has(&["was 401", "was 403"]) => {
            "the provider wants a token for this, so give one in `token_file`"
        }
        () if has(&["key set", "was 404", "`jwks_uri`"]) => {
            "check that `jwks_url`, or the document's `jwks_uri`, is the address of the provider's keys"
        }
        () => {
            "check that the provider is up, and that this machine can reach that address, through HTTPS_PROXY if need be"
        }
    };
    format!("{cause}; {advice}")
}
