//! Two nodes on PostgreSQL and a follower, while things break.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::admin::{Api, following};
use crate::support::check::Check;
use crate::support::postgres::Postgres;
use crate::support::process::{Process, portcullis};
use crate::support::{Gateway, Provider, RUNTIME, Visitor, assert_has, eventually};

/// Passes connections on to `port`. While the flag is set, event streams stay open and carry nothing.
fn relay(port: u16) -> (u16, Arc<AtomicBool>) {
    let (socket, is_cut) =
        (RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap(), Arc::new(AtomicBool::new(false)));
    let result = (socket.local_addr().unwrap().port(), is_cut.clone());
    let pass_on = async move |mut client: TcpStream| -> std::io::Result<()> {
        let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
        let (mut asked, mut answered, mut is_stream) = ([0; 4096], [0; 4096], false);
        loop {
            tokio::select! {
                length = client.read(&mut asked) => match &asked[..length?] {
                    [] => return Ok(()),
                    bytes => {
                        is_stream |= String::from_utf8_lossy(bytes).contains("/events");
                        server.write_all(bytes).await?;
                    }
                },
                length = server.read(&mut answered) => match &answered[..length?] {
                    [] => return Ok(()),
                    _ if is_stream && is_cut.load(Ordering::Relaxed) => {}
                    bytes => client.write_all(bytes).await?,
                },
            }
        }
    };
    RUNTIME.spawn(async move {
        while let Ok((client, _)) = socket.accept().await {
            let pass_on = pass_on.clone();
            tokio::spawn(async move { pass_on(client).await });
        }
    });
    result
}

#[test]
fn changes_reach_every_node_through_outages_and_a_kill() {
    let (provider, mut postgres) = (Provider::start(), Postgres::start());
    let file = provider.login_sections("");
    let [(mut first, api), (second, other_api)] = [(); 2].map(|()| Api::start(&postgres.url(), &file));
    let ((relay, is_cut), token) = (relay(other_api.port), api.token_of("followers"));
    let mut follower = Gateway::start(&following(relay, &token, "poll: 1h", &file));
    let everywhere = |nodes: [&Gateway; 3], host: &str, user: &str, outcome: &str| {
        let token = provider.token(json!({"sub": user, "iat": 1000}));
        for node in nodes {
            eventually(&format!("{user} gets {outcome} at {host}"), || {
                node.get("/").host(host).bearer(&token).outcome() == outcome
            });
        }
    };

    // Events alone carry these, since no poll comes in time.
    let (owner, _) = api.bind(json!({"name": "shop"}), json!({"hostname": "app.test", "provider": "sso"}));
    everywhere([&first, &second, &follower], "app.test", "bo", "200");
    api.create("/revocations", json!({"user_id": "bo"}));
    everywhere([&first, &second, &follower], "app.test", "bo", "401 revoked");

    // Each of these is valid alone, and they are not together.
    for round in 0..10 {
        let binding = format!(
            "{owner}/bindings/{}",
            api.create(&format!("{owner}/bindings"), json!({"hostname": format!("race-{round}.test")}))
        );
        let mut statuses = std::thread::scope(|threads| {
            let public = threads.spawn(|| api.send("PATCH", &binding, json!({"except": ["/a/**"]})).status);
            let closed = other_api
                .send(
                    "POST",
                    &format!("{binding}/policies"),
                    json!({"path_pattern": "/a/b", "action": "deny"}),
                )
                .status;
            [public.join().unwrap(), closed]
        });
        statuses.sort_unstable();
        assert!(statuses[0] < 300 && statuses[1] == 400, "{statuses:?}");
    }

    let mut visitor = Visitor::of(&follower);
    visitor.log_in("/");
    let copy = visitor.clone();
    postgres.stop();
    api.expect(503, "POST", "/revocations", json!({"user_id": "alice"}));
    everywhere([&first, &second, &follower], "app.test", "alice", "200");
    everywhere([&first, &second, &follower], "app.test", "bo", "401 revoked");
    visitor.go("/__proxy/sign-out");
    eventually("the follower refuses the copy by itself", || copy.fetch("/").outcome() == "401 revoked");
    postgres.resume();
    let elsewhere = Visitor { port: first.port, ..copy };
    eventually("the sign-out has arrived after all", || elsewhere.fetch("/").outcome() == "401 revoked");

    is_cut.store(true, Ordering::Relaxed);
    follower.configure(&following(relay, &token, "poll: 300ms", &file));
    follower.restart();
    let acknowledged = AtomicUsize::new(0);
    std::thread::scope(|threads| {
        threads.spawn(|| {
            let body = |number| json!({"hostname": format!("host-{number}.test")}).to_string();
            let write = |number| {
                api.call("POST", &format!("{owner}/bindings"), &body(number))
                    .try_send()
                    .is_ok_and(|reply| reply.status == 201)
            };
            (0..10_000)
                .take_while(|&number| write(number))
                .for_each(|_| _ = acknowledged.fetch_add(1, Ordering::Relaxed));
        });
        eventually("writes are under way", || acknowledged.load(Ordering::Relaxed) >= 15);
        drop(first.take_server());
    });
    other_api.create("/revocations", json!({"user_id": "cy"}));
    first.restart();
    for number in 0..acknowledged.into_inner() {
        everywhere([&first, &second, &follower], &format!("host-{number}.test"), "alice", "200");
    }
    everywhere([&first, &second, &follower], "app.test", "cy", "401 revoked");
    assert_eq!(api.get("/export"), other_api.get("/export"));
    eventually("the follower has reported its users", || api.get("/users")["total"] == 3);
}

#[test]
fn a_follower_that_knows_nothing_refuses_and_one_with_another_file_closes_what_does_not_fit() {
    let (provider, api) = (Provider::start(), Api::new());
    let wildcard = "bindings: [{hostname: '*', default_action: allow}]";
    let follower = Gateway::prepare(&following(api.port, &api.token, "", wildcard));
    let mut command = portcullis();
    command.args(["serve", "-c"]).arg(follower.path("portcullis.yaml"));
    let server = Process::start(&mut command, follower.path("log"))
        .listening_on(follower.grpc_port)
        .listening_on(follower.http_port);
    let channel = follower.channel();
    assert_has(&Check::get("app.test", "/").send(&channel), "control_unavailable");
    assert_eq!(follower.operations("/readyz").send().status, 503);

    let _leader = Gateway::prepare(&api.config("", &provider.section(""))).serve();
    api.bind(json!({"name": "shop"}), json!({"hostname": "app.test", "issuers": ["corp"]}));
    server.wait_for_log("the stored `app.test`: issuers: unknown issuer `corp`");
    eventually("it is counted", || follower.metric("portcullis_control_unusable_objects") == 1.0);
    assert_has(&Check::get("app.test", "/").send(&channel), "unknown_host");
    assert_eq!(Check::get("other.test", "/").send(&channel), "200");
}

#[test]
fn a_follower_goes_back_with_a_restored_backup() {
    let api = Api::new();
    let mut leader = Gateway::prepare(&api.config("", "")).serve();
    let bind =
        |name: &str| api.bind(json!({"name": name}), json!({"hostname": name, "default_action": "allow"}));
    let stop = |gateway: &mut Gateway| {
        let mut server = gateway.take_server();
        server.signal("TERM");
        assert!(server.child.wait().unwrap().success());
    };
    stop(&mut leader);
    let backup = std::fs::read(leader.path("portcullis.db")).unwrap();
    leader.restart();
    bind("lost.test");
    let mut follower = Gateway::prepare(&following(api.port, &api.token, "", "")).serve();
    stop(&mut follower);
    stop(&mut leader);
    leader.write("portcullis.db", backup);
    leader.restart();
    bind("new.test");
    follower.restart();
    assert_eq!(
        ["lost.test", "new.test"].map(|host| Check::get(host, "/").send(&follower.channel())[..3].to_owned()),
        ["403", "200"]
    );
}
