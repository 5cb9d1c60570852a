//! A Caddyfile. It spells `forward_auth` out, because the short form cannot pass cookies on.

use std::fmt::Write;
use std::net::SocketAddr;

use super::{auth_target, check_header_names, forward_auth_address, host_pattern};
use crate::config::Listen;
use crate::config::model::Dialect;
use crate::policy::OVERRIDES;
use crate::reply::CDN_CACHE_HEADERS;
use crate::session::DEFAULT_PREFIX;
use crate::snapshot::{Snapshot, VirtualHost};
use crate::transport::forward_auth::COOKIE_HEADER;

/// Without `listen`, Caddy serves each host over HTTPS with a certificate that it gets itself.
pub fn generate(snapshot: &Snapshot, listen: Option<SocketAddr>) -> anyhow::Result<String> {
    check_header_names(snapshot)?;
    let portcullis = match forward_auth_address(snapshot, Dialect::Caddy, "caddy")? {
        Listen::Tcp(address) => address.to_string(),
        Listen::Unix(path) => quote(&format!("unix/{}", path.display())),
    };
    let mut out = String::from("# Written by `portcullis generate caddy`.\n{\n\tadmin off\n");
    if let Some(listen) = listen.filter(|listen| !listen.ip().is_unspecified()) {
        writeln!(out, "\tdefault_bind {}", listen.ip())?;
    }
    if let Some(networks) = super::load_balancers(snapshot, " ") {
        writeln!(out, "\tservers {{\n\t\ttrusted_proxies static {networks}\n\t}}")?;
    }
    out.push_str("}\n");
    let address = |host: &str| {
        listen.map_or(format!("https://{host}"), |listen| format!("http://{host}:{}", listen.port()))
    };
    let vhosts: Vec<_> = snapshot.bindings.all().collect();
    for (number, vhost) in vhosts.iter().enumerate() {
        writeln!(out, "\n(site-{number}) {{")?;
        write_virtual_host(&mut out, vhost, &portcullis)?;
        out.push_str("}\n");
        if vhost.binding.hostname != "*" {
            writeln!(out, "\n{} {{\n\timport site-{number}\n}}", address(&vhost.binding.hostname))?;
        }
    }
    for host in super::bare_callback_hosts(snapshot) {
        writeln!(
            out,
            "\n{} {{\n\troute {{\n\t\treverse_proxy {DEFAULT_PREFIX}* {portcullis}",
            address(host)
        )?;
        out.push_str("\t\trespond 403\n\t}\n}\n");
    }
    if listen.is_some() || snapshot.bindings.get("*").is_some() {
        write_other_spellings(&mut out, &vhosts, &address(""))?;
    }
    Ok(out)
}

fn write_other_spellings(out: &mut String, vhosts: &[&VirtualHost], address: &str) -> std::fmt::Result {
    out.push_str(
        "\n# The addresses above miss a host with a final dot, or with several labels in place of a `*`.\n",
    );
    writeln!(out, "{address} {{\n\troute {{")?;
    let mut vhosts: Vec<_> = vhosts.iter().map(|vhost| &vhost.binding.hostname).enumerate().collect();
    vhosts.sort_by_key(|(_, hostname)| (hostname.starts_with('*'), std::cmp::Reverse(hostname.len())));
    for (number, hostname) in vhosts {
        writeln!(out, "\t\t@host-{number} vars_regexp {{http.request.host}} `{}`", host_pattern(hostname))?;
        writeln!(out, "\t\thandle @host-{number} {{\n\t\t\timport site-{number}\n\t\t}}")?;
    }
    writeln!(out, "\t\trespond 403\n\t}}\n}}")
}

fn write_virtual_host(out: &mut String, vhost: &VirtualHost, portcullis: &str) -> std::fmt::Result {
    out.push_str("\troute {\n\t\t# Behind a trusted proxy, Caddy would pass a client's copy on.\n");
    out.push_str("\t\trequest_header -X-Forwarded-Host\n");
    out.push_str("\t\t# Caddy drops the headers that Connection names, ours too.\n");
    out.push_str("\t\t@hops header_regexp Connection (?i)");
    writeln!(out, "{}\n\t\trespond @hops 400", vhost.managed_headers().collect::<Vec<_>>().join("|"))?;
    for prefix in vhost.own_prefixes() {
        writeln!(out, "\t\treverse_proxy {prefix}* {portcullis}")?;
    }
    writeln!(
        out,
        "\t\treverse_proxy {portcullis} {{\n\t\t\tmethod GET\n\t\t\trewrite {}",
        auth_target(vhost, "")
    )?;
    out.push_str("\t\t\theader_up X-Forwarded-Method {method}\n\t\t\theader_up X-Forwarded-Uri {uri}\n");
    out.push_str("\t\t\t@allowed status 2xx\n\t\t\thandle_response @allowed {\n\t\t\t\troute {\n");
    let mut line = |text: String| writeln!(out, "\t\t\t\t\t{text}");
    for name in vhost.managed_headers() {
        line(format!("request_header -{name}"))?;
        line(format!("@{name} not vars {} \"\"", answered(name)))?;
        line(format!("request_header @{name} {name} {}", answered(name)))?;
    }
    for name in OVERRIDES {
        line(format!("request_header -{name}"))?;
    }
    for number in 1..=vhost.provider().map_or(0, |provider| provider.session_cookie_names().len()) {
        let name = format!("{COOKIE_HEADER}-{number}");
        line(format!("@{name} not vars {} \"\"", answered(&name)))?;
        line(format!("header @{name} +Set-Cookie {}", answered(&name)))?;
    }
    // With `>`, a header is set once the backend has answered, and the one that comes first here wins.
    if vhost.provider().is_some() {
        line(format!("header @{COOKIE_HEADER}-1 >Cache-Control no-store"))?;
        CDN_CACHE_HEADERS.iter().try_for_each(|name| line(format!("header @{COOKIE_HEADER}-1 -{name}")))?;
    }
    for (name, value) in vhost.binding.headers.for_client() {
        line(format!("header {}{name} {}", if name == "set-cookie" { '+' } else { '>' }, quote(value)))?;
    }
    out.push_str("\t\t\t\t}\n\t\t\t}\n\t\t}\n");
    match &vhost.binding.upstream {
        Some(url) => writeln!(out, "\t\treverse_proxy {}", url.origin().ascii_serialization())?,
        None => out.push_str("\t\trespond 502\n"),
    }
    writeln!(out, "\t}}")
}

/// The placeholder for a header of our answer. Caddy knows it only by Go's spelling, `X-Auth-User`.
fn answered(header: &str) -> String {
    let capitalize = |word: &str| match word.split_at_checked(1) {
        Some((first, rest)) => first.to_ascii_uppercase() + rest,
        None => String::new(),
    };
    format!("{{rp.header.{}}}", header.split('-').map(capitalize).collect::<Vec<_>>().join("-"))
}

fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\\\"").replace('{', "\\{"))
}
