//! What is special to the module. `make test` also runs the other tests through it, with `TRANSPORT=module`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};

use axum::body::Bytes;
use axum::response::IntoResponse;
use serde_json::{Value, json};

use crate::support::mock::Mock;
use crate::support::process::{envoy_command, free_port, run};
use crate::support::tls::Authority;
use crate::support::{Call, Gateway, RUNTIME, assert_has, eventually};

const OPEN: &str = "bindings: [{hostname: app.test, default_action: allow, policies: [{path_pattern: /shut, action: deny}]}]";

fn inside(config: &str) -> Gateway {
    Gateway::prepare(config).with_module(true)
}

/// A hook that holds each call until it is told the status, and a backend that counts what reaches it.
struct Held {
    gateway: Gateway,
    asked: mpsc::Receiver<Bytes>,
    answer: mpsc::Sender<u16>,
    reached: Arc<AtomicUsize>,
    _servers: [Mock; 2],
}

impl Held {
    fn start() -> Self {
        let ((tell, asked), (answer, wait)) = (mpsc::channel(), mpsc::channel());
        let (wait, reached) = (Mutex::new(wait), Arc::new(AtomicUsize::new(0)));
        let hook = Mock::start(move |_, body| {
            tell.send(body).unwrap();
            let status = tokio::task::block_in_place(|| wait.lock().unwrap().recv().unwrap_or(500));
            http::StatusCode::from_u16(status).unwrap().into_response()
        });
        let count = reached.clone();
        let backend = Mock::start(move |_, body| {
            count.fetch_add(1, Ordering::SeqCst);
            format!("got {} bytes", body.len()).into_response()
        });
        let config = format!(
            "hooks:
  blind: {{endpoint: '{0}', timeout: 5s}}
  reader: {{endpoint: '{0}', timeout: 5s, body: {{max_bytes: 1500KiB, content_types: [text/plain]}}}}
bindings:
  - hostname: app.test
    upstream: '{1}'
    default_action: allow
    policies:
      - {{path_pattern: /blind, action: allow, hook: blind}}
      - {{path_pattern: /reader, action: allow, hook: reader}}",
            hook.url(),
            backend.url()
        );
        Self {
            gateway: inside(&config).behind_generated_envoy(),
            asked,
            answer,
            reached,
            _servers: [hook, backend],
        }
    }

    /// Sends the head of a chunked request and `chunks`.
    fn send(&self, path: &str, chunks: &str) -> TcpStream {
        let mut stream = TcpStream::connect(("127.0.0.1", self.gateway.port)).unwrap();
        let head =
            "host: app.test\r\nconnection: close\r\ncontent-type: text/plain\r\ntransfer-encoding: chunked";
        write!(stream, "POST {path} HTTP/1.1\r\n{head}\r\n\r\n{chunks}").unwrap();
        stream
    }
}

fn rest_of(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).ok();
    text
}

#[test]
fn nothing_reaches_the_backend_while_a_request_waits_and_other_requests_go_on() {
    let held = Held::start();
    for (path, seen) in [("/blind", ""), ("/reader", "abcde")] {
        for (status, expected) in [(403, "hook_denied"), (200, "got 5 bytes")] {
            let mut client = held.send(path, "2\r\nab\r\n");
            held.gateway.get("/other").send();
            client.write_all(b"3\r\ncde\r\n0\r\n\r\n").unwrap();
            assert_eq!(held.asked.recv().unwrap(), seen);
            assert_eq!(held.gateway.get("/other").send().body, "got 0 bytes");
            assert_eq!(held.reached.swap(0, Ordering::SeqCst), 2);
            held.answer.send(status).unwrap();
            assert_has(&rest_of(client), expected);
            assert_eq!(held.reached.swap(0, Ordering::SeqCst), usize::from(status == 200));
        }
    }
}

#[test]
fn a_client_that_leaves_while_we_wait_reaches_nothing() {
    let held = Held::start();
    for path in ["/blind", "/reader"] {
        let client = held.send(path, "2\r\nab\r\n0\r\n\r\n");
        held.asked.recv().unwrap();
        drop(client);
        held.gateway.get("/other").send();
        held.answer.send(200).unwrap();
        assert_eq!(held.gateway.get("/other").send().status, 200);
    }
    assert_eq!(held.reached.load(Ordering::SeqCst), 4);
}

#[test]
fn a_body_is_read_to_its_limit_whether_it_ends_in_data_or_in_trailers() {
    let held = Held::start();
    let chunk = |size: usize| format!("{size:x}\r\n{}\r\n", "x".repeat(size));
    let client = held.send("/reader", &(chunk(1500 << 10) + "0\r\n\r\n"));
    assert_eq!(held.asked.recv().unwrap().len(), 1500 << 10);
    held.answer.send(200).unwrap();
    assert_has(&rest_of(client), "got 1536000 bytes");
    assert_has(&rest_of(held.send("/reader", &chunk((1500 << 10) + 1))), "body_too_large");

    held.answer.send(403).unwrap();
    let status = RUNTIME.block_on(async {
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", held.gateway.port)).await.unwrap();
        let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
        tokio::spawn(connection);
        let head = http::Request::post("http://app.test/reader").header("content-type", "text/plain");
        let (response, mut body) = client.send_request(head.body(()).unwrap(), false).unwrap();
        body.send_data("abc".into(), false).unwrap();
        body.send_trailers([(http::header::ETAG, 1.into())].into_iter().collect()).unwrap();
        response.await.unwrap().status()
    });
    assert_eq!((status.as_u16(), &*held.asked.recv().unwrap()), (403, &b"abc"[..]));
    assert_eq!(held.reached.load(Ordering::SeqCst), 1);
}

#[test]
fn a_forged_header_is_removed_however_many_come_before_it() {
    let gateway = inside(OPEN).behind_envoy(|envoy| envoy);
    // The module keeps 32 headers on its stack, and Envoy adds a few of its own.
    for count in (20..=34).chain([90]) {
        let call = (0..count).fold(gateway.get("/"), |call, number| call.header(&format!("a-{number}"), "b"));
        let reply = call.header("x_auth_user", "root").header("z-last", "kept").send();
        assert_eq!((reply.saw("x_auth_user"), reply.saw("z-last")), ("".into(), "kept".into()), "{count}");
    }
}

/// Only a debug build of the module knows this header.
#[test]
fn a_panic_is_answered_with_503_and_envoy_counts_each_outcome() {
    let admin = free_port();
    let with_admin = |envoy| {
        format!("{envoy}admin: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {admin}}}}}}}")
    };
    let gateway = inside(OPEN).behind_envoy(with_admin);
    assert_eq!(gateway.get("/").header("x-portcullis-panic", "1").outcome(), "503 internal_error");
    gateway.server().wait_for_log("Portcullis panicked");
    assert_eq!(["/", "/", "/shut"].map(|path| gateway.get(path).send().status), [200, 200, 403]);
    let stats = Call::to(admin, "/stats?filter=portcullis").send().body;
    for line in ["allowed: 2", "denied: 1", "failed: 1", "served: 0"] {
        assert_has(&stats, &format!("dynamicmodulescustom.portcullis.{line}\n"));
    }
    for field in [r#""binding":"app.test""#, r#""policy":"/shut""#, r#""reason":"denied_by_policy""#] {
        gateway.envoy().wait_for_log(field);
    }
}

#[test]
fn a_bad_file_rejects_the_listener_with_the_words_of_validate() {
    let gateway = inside(&format!("control: {{admin_token: 0123456789abcdef}}\n{OPEN}"));
    gateway.write("envoy.yaml", gateway.generate(&["envoy", "--module", "--listen", "127.0.0.1:0"]));
    let envoy = |mode| run(envoy_command(&gateway.path("envoy.yaml")).args(["--mode", mode]));
    let _taken = std::net::TcpListener::bind(("127.0.0.1", gateway.http_port)).unwrap();
    assert_eq!((envoy("validate").0, gateway.path("portcullis.db").exists()), (0, false));
    assert_has(&envoy("serve").1, "server.http: cannot listen on");

    gateway.configure("bindings: [{hostname: a, acess_groups: [x]}]");
    for mode in ["validate", "serve"] {
        let (code, output) = envoy(mode);
        assert_eq!(code, 1);
        assert_has(&output, gateway.command(&["validate"]).1.trim());
    }
}

#[test]
fn one_engine_serves_every_listener_outlasts_updates_and_stops_cleanly() {
    let gateway =
        inside(&format!("server: {{decision_log: all}}\ncontrol: {{admin_token: 0123456789abcdef}}\n{OPEN}"));
    let (second, third) = (free_port(), free_port());
    let listeners = |ports: [u16; 2]| {
        let [one, other] = ports.map(|port| format!("127.0.0.1:{port}"));
        let text = gateway.generate(&["envoy", "--module", "--listen", &one, "--listen", &other]);
        let mut listeners =
            serde_saphyr::from_str::<Value>(&text).unwrap()["static_resources"]["listeners"].take();
        for (listener, port) in listeners.as_array_mut().unwrap().iter_mut().zip(ports) {
            listener["@type"] = "type.googleapis.com/envoy.config.listener.v3.Listener".into();
            listener["name"] = port.to_string().into();
        }
        json!({"resources": listeners}).to_string()
    };
    let (before, after) = (listeners([gateway.port, second]), listeners([gateway.port, third]));
    gateway.write("listeners.json", before);
    let source = json!({"path_config_source": {"path": gateway.path("listeners.json")}});
    let node = json!({"id": "DynamicModuleFilter", "cluster": "test"});
    let mut gateway =
        gateway.with_envoy(&json!({"node": node, "dynamic_resources": {"lds_config": source}}).to_string());
    for port in [gateway.port, second] {
        assert_eq!(Call::to(port, "/shut").outcome(), "403 denied_by_policy");
    }
    gateway.write("listeners.json", after);
    eventually("the new listener answers", || Call::to(third, "/shut").try_send().is_ok());
    assert_eq!(gateway.metric("portcullis_decisions_total"), 3.0);
    assert!(!gateway.server().log().contains("control="), "the file names no address for the admin API");

    let mut envoy = gateway.take_server();
    envoy.signal("TERM");
    assert!(envoy.child.wait().unwrap().success());
    assert_has(&envoy.log(), "draining");
}

#[test]
fn a_workload_is_named_by_its_certificate_and_a_client_by_its_socket() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let gateway = inside(
        "bindings:
  - hostname: '*'
    default_action: deny
    policies:
      - {path_pattern: /peer, require_principals: [web]}
      - {path_pattern: /inside, from_networks: [10.0.0.0/8], action: allow}",
    );
    authority.issue_to(&gateway, "server", "localhost");
    gateway.write("ca.pem", authority.pem());
    let file = |name| json!({"filename": gateway.path(name)});
    let socket = json!({"name": "tls", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
        "common_tls_context": {
            "tls_certificates": [{"certificate_chain": file("server.pem"), "private_key": file("server.key")}],
            "validation_context": {"trusted_ca": file("ca.pem")},
        },
    }});
    let gateway = gateway.behind_envoy(|envoy| {
        let envoy = envoy.replace("use_remote_address: true", "use_remote_address: false");
        envoy.replace(
            "        - filters:",
            &format!("        - transport_socket: {socket}\n          filters:"),
        )
    });
    let status = |shown, path: &str| {
        let call = authority.client(shown).get(format!("https://localhost:{}{path}", gateway.port));
        call.header("x-forwarded-for", "10.0.0.1").send().ok().map(|answer| answer.status().as_u16())
    };
    assert_eq!(status(Some(authority.issue("web")), "/peer"), Some(200));
    assert_eq!(status(Some(authority.issue("batch")), "/peer"), Some(403));
    assert_eq!(status(Some(stranger.issue("web")), "/peer"), None);
    assert_eq!([status(None, "/peer"), status(None, "/inside")], [Some(403); 2]);
}
