//! A whole nginx.conf, around `auth_request`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::SocketAddr;

use super::{auth_target, check_header_names, forward_auth_address, upstream_roots};
use crate::config::model::Dialect;
use crate::policy::OVERRIDES;
use crate::reply::{CDN_CACHE_HEADERS, Header, forbid_storing};
use crate::session::DEFAULT_PREFIX;
use crate::snapshot::{Snapshot, VirtualHost};
use crate::transport::forward_auth::COOKIE_HEADER;

/// How many Set-Cookie lines of one answer reach the client. Ours come before the application's.
const COOKIE_SLOTS: usize = 24;
const RELAYED_STATUSES: [u16; 9] = [400, 401, 403, 404, 413, 415, 429, 502, 503];
const RELAYED_HEADERS: [&str; 10] = [
    "grpc-status",
    "grpc-message",
    "content-type",
    "cache-control",
    "content-security-policy",
    "referrer-policy",
    "x-content-type-options",
    "retry-after",
    "access-control-allow-origin",
    "access-control-expose-headers",
];

const OPENING: &str = r#"# Written by `portcullis generate nginx`. Run it with: nginx -p "$PWD" -c nginx.conf
pid nginx.pid;
error_log stderr;
events {}

http {
  access_log off;
  client_body_temp_path body.tmp;
  proxy_temp_path proxy.tmp;
  fastcgi_temp_path fastcgi.tmp;
  uwsgi_temp_path uwsgi.tmp;
  scgi_temp_path scgi.tmp;
  server_names_hash_bucket_size 512;
  variables_hash_max_size 4096;
  variables_hash_bucket_size 256;
  proxy_headers_hash_bucket_size 256;

  # A session can take six cookies, and an answer carries each twice.
  large_client_header_buffers 4 64k;
  proxy_buffer_size 128k;
  proxy_buffers 4 128k;
  proxy_busy_buffers_size 128k;
  proxy_http_version 1.1;
  
  # Uploads and streams pass as they come, whatever their size, and end after an hour of silence.
  client_max_body_size 0;
  proxy_request_buffering off;
  proxy_buffering off;
  proxy_read_timeout 1h;

  map $http_upgrade $portcullis_connection { default upgrade; "" ""; }
  # nginx copies the challenge of a 401 by itself.
  map $portcullis_status $portcullis_other_challenge { default $portcullis_challenge; 401 ""; }
  map $answer_x_portcullis_cookie_1 $portcullis_backend { default @renewed; "" @allowed; }
  geo $dollar { default "$"; }
"#;

pub fn generate(snapshot: &Snapshot, listen: Option<SocketAddr>) -> anyhow::Result<String> {
    check_header_names(snapshot)?;
    let portcullis = forward_auth_address(snapshot, Dialect::Nginx, "nginx")?;
    let listen = listen.map_or("80".into(), |listen| listen.to_string());
    let mut out = String::from(OPENING);
    writeln!(out, "  upstream portcullis {{ server {}; keepalive 32; }}", quote(&portcullis.to_string()))?;
    let chain =
        if snapshot.load_balancers.all().is_empty() { "$remote_addr" } else { "$proxy_add_x_forwarded_for" };
    writeln!(out, "  map $remote_addr $portcullis_forwarded_for {{ default {chain}; }}")?;
    let vhosts: Vec<_> = snapshot.bindings.all().collect();
    if vhosts.iter().filter_map(|vhost| vhost.binding.upstream.as_ref()).any(|url| url.scheme() == "https") {
        out.push_str("\n  proxy_ssl_server_name on;\n  proxy_ssl_protocols TLSv1.2 TLSv1.3;\n");
        out.push_str("  proxy_ssl_verify on;\n  proxy_ssl_verify_depth 8;\n");
        writeln!(out, "  proxy_ssl_trusted_certificate {};", quote(&upstream_roots()?.to_string_lossy()))?;
    }
    if vhosts.iter().all(|vhost| vhost.binding.hostname != "*") {
        writeln!(out, "\n  server {{ listen {listen} default_server; return 403; }}")?;
    }
    for vhost in vhosts {
        match vhost.binding.hostname.as_str() {
            "*" => writeln!(out, "\n  server {{\n    listen {listen} default_server;")?,
            hostname => writeln!(out, "\n  server {{\n    listen {listen};\n    server_name {hostname};")?,
        }
        let relayed = Relayed::for_virtual_host(snapshot, vhost);
        write_question(&mut out, vhost, &relayed)?;
        write_locations(&mut out, vhost)?;
        write_refusal(&mut out, &relayed)?;
        out.push_str("  }\n");
    }
    for host in super::bare_callback_hosts(snapshot) {
        writeln!(out, "\n  server {{\n    listen {listen};\n    server_name {host};")?;
        write_own_pages(&mut out, DEFAULT_PREFIX)?;
        out.push_str("    location / { return 403; }\n  }\n");
    }
    Ok(out + "}\n")
}

/// What our refusals for one binding can hold. nginx passes on only what its file names.
struct Relayed<'a> {
    statuses: BTreeSet<u16>,
    headers: BTreeSet<&'a str>,
}

impl<'a> Relayed<'a> {
    fn for_virtual_host(snapshot: &'a Snapshot, vhost: &'a VirtualHost) -> Self {
        let mut relayed = Self { statuses: RELAYED_STATUSES.into(), headers: RELAYED_HEADERS.into() };
        relayed.headers.extend(vhost.binding.headers.for_client().iter().map(|(name, _)| name.as_str()));
        for (status, headers) in
            vhost.binding.hook_names().filter_map(|name| Some(snapshot.hooks.get(name)?.client_facing()))
        {
            relayed.statuses.insert(status.as_u16());
            relayed
                .headers
                .extend(headers.iter().map(String::as_str).filter(|name| super::is_plain_name(name)));
        }
        // These have ways of their own.
        relayed.headers.retain(|name| !matches!(*name, "set-cookie" | "www-authenticate"));
        relayed
    }
}

fn variable(header: &str) -> String {
    header.replace('-', "_")
}

fn write_question(out: &mut String, vhost: &VirtualHost, relayed: &Relayed<'_>) -> std::fmt::Result {
    let extras = ["x-portcullis-status", "x-portcullis-body", "location", "www-authenticate"];
    for (name, header) in ["status", "body", "location", "challenge"].iter().zip(extras) {
        writeln!(out, "    auth_request_set $portcullis_{name} $upstream_http_{};", variable(header))?;
    }
    out.push_str("    auth_request_set $portcullis_answer $upstream_status;\n");
    let cookies = (1..=COOKIE_SLOTS).map(|number| format!("{COOKIE_HEADER}-{number}"));
    for name in vhost
        .managed_headers()
        .chain(relayed.headers.iter().copied())
        .map(String::from)
        .chain(cookies)
        .map(|name| variable(&name))
    {
        writeln!(out, "    auth_request_set $answer_{name} $upstream_http_{name};")?;
    }

    writeln!(
        out,
        "
    location = /__portcullis {{
      internal;
      proxy_pass http://portcullis{};
      proxy_pass_request_body off;
      proxy_read_timeout 10s;
      proxy_set_header Content-Length \"\";
      proxy_set_header X-Forwarded-Method $request_method;
      proxy_set_header X-Forwarded-Host $http_host;
      proxy_set_header X-Forwarded-Uri $request_uri;
      {FORWARDED}
    }}",
        auth_target(vhost, "")
    )?;
    vhost.own_prefixes().into_iter().try_for_each(|prefix| write_own_pages(out, prefix))
}

const FORWARDED: &str = "proxy_set_header Connection \"\";
      proxy_set_header X-Forwarded-For $portcullis_forwarded_for;
      proxy_set_header X-Request-Id $request_id;";

fn write_own_pages(out: &mut String, prefix: &str) -> std::fmt::Result {
    writeln!(out, "    location ^~ {prefix} {{\n      proxy_pass http://portcullis;")?;
    writeln!(out, "      proxy_set_header Host $http_host;\n      {FORWARDED}\n    }}")
}

/// nginx cannot hide a backend's header only now and then, so an answer with a new session cookie has its own location.
fn write_locations(out: &mut String, vhost: &VirtualHost) -> std::fmt::Result {
    out.push_str(
        "    location / {\n      auth_request /__portcullis;\n      error_page 401 403 500 = @refused;\n",
    );
    if vhost.provider().is_none() || vhost.binding.upstream.is_none() {
        return write_backend(out, vhost, vhost.provider().is_some());
    }
    out.push_str("      try_files /dev/null $portcullis_backend;\n    }\n    location @allowed {\n");
    write_backend(out, vhost, false)?;
    out.push_str("    location @renewed {\n");
    write_backend(out, vhost, true)
}

fn write_backend(out: &mut String, vhost: &VirtualHost, is_renewed: bool) -> std::fmt::Result {
    for name in vhost.managed_headers() {
        writeln!(out, "      proxy_set_header {name} $answer_{};", variable(name))?;
    }
    for name in OVERRIDES {
        writeln!(out, "      proxy_set_header {name} \"\";")?;
    }
    for (name, value) in [
        ("Host", "$http_host"),
        ("X-Forwarded-For", "$portcullis_forwarded_for"),
        ("X-Forwarded-Host", "$http_host"),
        ("X-Forwarded-Proto", "$scheme"),
        ("Upgrade", "$http_upgrade"),
        ("Connection", "$portcullis_connection"),
    ] {
        writeln!(out, "      proxy_set_header {name} {value};")?;
    }
    let mut fixed: Vec<Header<'_>> =
        vhost.binding.headers.for_client().iter().map(|(name, value)| (name.into(), value.into())).collect();
    if is_renewed {
        write_cookies(out, vhost.provider().map_or(0, |provider| provider.session_cookie_names().len()))?;
        forbid_storing(&mut fixed);
        CDN_CACHE_HEADERS.iter().try_for_each(|name| writeln!(out, "      proxy_hide_header {name};"))?;
    }
    for (name, value) in fixed {
        if name != "set-cookie" {
            writeln!(out, "      proxy_hide_header {name};")?;
        }
        writeln!(out, "      add_header {name} {} always;", quote(&value))?;
    }
    match &vhost.binding.upstream {
        Some(url) => writeln!(out, "      proxy_pass {};", url.origin().ascii_serialization())?,
        // `return` would run before the check.
        None => out.push_str("      try_files /no-upstream =502;\n"),
    }
    writeln!(out, "    }}")
}

fn write_refusal(out: &mut String, relayed: &Relayed<'_>) -> std::fmt::Result {
    out.push_str(
        "    # auth_request relays no body, cookie or redirect, so the answer is put together again here.\n",
    );
    out.push_str("    location @refused {\n      types {}\n      default_type \"\";\n");
    for name in &relayed.headers {
        writeln!(out, "      add_header {name} $answer_{} always;", variable(name))?;
    }
    out.push_str("      add_header www-authenticate $portcullis_other_challenge always;\n");
    write_cookies(out, COOKIE_SLOTS)?;
    out.push_str("      if ($portcullis_status = 302) { return 302 $portcullis_location; }\n");
    out.push_str("      if ($portcullis_answer = 431) { return 431; }\n");
    for status in &relayed.statuses {
        writeln!(out, "      if ($portcullis_status = {status}) {{ return {status} $portcullis_body; }}")?;
    }
    writeln!(out, "      return 503;\n    }}")
}

fn write_cookies(out: &mut String, count: usize) -> std::fmt::Result {
    (1..=count).try_for_each(|number| {
        writeln!(out, "      add_header Set-Cookie $answer_{}_{number} always;", variable(COOKIE_HEADER))
    })
}

/// nginx has no escape for `$`.
fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('$', "${dollar}"))
}
