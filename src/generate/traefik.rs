//! Dynamic configuration for Traefik 3.

use std::net::SocketAddr;

use anyhow::{bail, ensure};
use serde_json::{Map, Value, json};

use super::{auth_target, forward_auth_address, host_pattern, yaml};
use crate::config::Listen;
use crate::config::model::Dialect;
use crate::policy::OVERRIDES;
use crate::session::DEFAULT_PREFIX;
use crate::snapshot::{Snapshot, VirtualHost};

const UNFORGE: &str = "drop-forwarded-request-line";

pub fn generate(snapshot: &Snapshot, listen: Option<SocketAddr>) -> anyhow::Result<String> {
    let Listen::Tcp(address) = forward_auth_address(snapshot, Dialect::Traefik, "traefik")? else {
        bail!("Traefik cannot ask over a Unix socket; give `server.forward_auth.listen` a port");
    };
    let (mut routers, mut middlewares, mut services) = (Map::new(), Map::new(), Map::new());
    services.insert("portcullis".into(), service(Some(format!("http://{address}"))));
    let load_balancers = super::load_balancers(snapshot, ",");
    if load_balancers.is_some() {
        // Traefik trusts all of these or none, and a load balancer passes on a client's copies.
        let forged = json!({"X-Forwarded-Method": "", "X-Forwarded-Host": "", "X-Forwarded-Uri": ""});
        middlewares.insert(UNFORGE.into(), json!({"headers": {"customRequestHeaders": forged}}));
    }
    for (index, vhost) in snapshot.bindings.all().enumerate() {
        let name = format!("site-{index}");
        let (host_rule, priority) = host_rule(&vhost.binding.hostname);
        let mut chain: Vec<String> = load_balancers.iter().map(|_| UNFORGE.into()).collect();
        chain.push(format!("{name}-auth"));
        middlewares.insert(format!("{name}-auth"), forward_auth(vhost, address, load_balancers.is_some()));
        let fixed: Map<_, _> = vhost
            .binding
            .headers
            .for_client()
            .iter()
            .filter(|(name, _)| name != "set-cookie")
            .map(|(name, value)| (name.clone(), json!(value)))
            .collect();
        if !fixed.is_empty() {
            chain.push(format!("{name}-headers"));
            middlewares
                .insert(format!("{name}-headers"), json!({"headers": {"customResponseHeaders": fixed}}));
        }
        for (number, prefix) in vhost.own_prefixes().into_iter().enumerate() {
            let rule = format!("{host_rule} && PathPrefix(`{prefix}`)");
            routers.insert(
                format!("{name}-pages-{number}"),
                json!({"rule": rule, "priority": priority + 1, "service": "portcullis"}),
            );
        }
        routers.insert(
            name.clone(),
            json!({"rule": host_rule, "priority": priority, "middlewares": chain, "service": name}),
        );
        services.insert(
            name,
            service(vhost.binding.upstream.as_ref().map(|url| url.origin().ascii_serialization())),
        );
    }
    for (index, host) in super::bare_callback_hosts(snapshot).into_iter().enumerate() {
        let rule = format!("{} && PathPrefix(`{DEFAULT_PREFIX}`)", host_rule(host).0);
        routers.insert(format!("callback-{index}"), json!({"rule": rule, "service": "portcullis"}));
    }
    let listen = listen.map_or(":80".into(), |listen| listen.to_string());
    let trust =
        load_balancers.map(|networks| format!(" --entrypoints.web.forwardedheaders.trustedips={networks}"));
    let trust = trust.unwrap_or_default();
    let comment = format!(
        "Written by `portcullis generate traefik`. Save it as portcullis-traefik.yaml, and run:\n  \
         traefik --entrypoints.web.address={listen}{trust} --providers.file.filename=portcullis-traefik.yaml"
    );
    let text = yaml(
        &comment,
        &json!({"http": {"routers": routers, "middlewares": middlewares, "services": services}}),
    )?;
    ensure!(!text.contains("{{"), "Traefik reads `{{{{` as a template; remove it from `response_headers`");
    Ok(text)
}

/// With a priority that puts the more specific host first, and leaves room for the routes within it.
fn host_rule(hostname: &str) -> (String, usize) {
    const ROOM: usize = 100_000;
    match hostname.strip_prefix('*') {
        None => (format!("Host(`{}`)", hostname.trim_matches(['[', ']'])), 300 * ROOM),
        Some(suffix) => (format!("HostRegexp(`{}`)", host_pattern(hostname)), (suffix.len() + 1) * ROOM),
    }
}

fn forward_auth(vhost: &VirtualHost, address: SocketAddr, keeps_chain: bool) -> Value {
    let mut settings = json!({
        "address": format!("http://{address}{}", auth_target(vhost, "omit_empty=true&renew=redirect&")),
        "trustForwardHeader": keeps_chain,
        "preserveLocationHeader": true,
        "maxResponseBodySize": 1 << 20,
        "authResponseHeaders": vhost.managed_headers().chain(OVERRIDES).collect::<Vec<_>>(),
    });
    // As one of `customResponseHeaders`, a fixed cookie would replace all of the backend's.
    let fixed = vhost.binding.headers.for_client().iter().filter(|(name, _)| name == "set-cookie");
    let fixed = fixed.filter_map(|(_, line)| Some(line.split_once('=')?.0.trim()));
    let sessions = vhost.provider().into_iter().flat_map(|provider| provider.session_cookie_names());
    let cookies: Vec<&str> = sessions.chain(fixed).collect();
    if !cookies.is_empty() {
        super::insert(&mut settings, "addAuthCookiesToResponse", json!(cookies));
    }
    json!({"forwardAuth": settings})
}

fn service(url: Option<String>) -> Value {
    json!({"loadBalancer": {"servers": Vec::from_iter(url.map(|url| json!({"url": url})))}})
}
