//! The same stories on SQLite and on PostgreSQL, and what is refused at start.

use serde_json::{Value, json};

use crate::support::admin::{Api, following};
use crate::support::postgres::Postgres;
use crate::support::process::{ROOT, free_port};
use crate::support::{Gateway, Provider, SECRET, Visitor, assert_has, eventually};

#[test]
fn sqlite() {
    all_stories("");
}

#[test]
fn postgresql() {
    all_stories(&Postgres::start().url());
}

fn all_stories(store: &str) {
    let provider = Provider::start();
    let file = provider.section("") + "bindings: [{hostname: file.test}]";
    let (mut gateway, api) = Api::start(store, &file);
    changes_take_effect_and_outlive_a_kill(&mut gateway, &api, &provider);
    refused_writes_change_nothing(&api);
    users_are_recorded_and_can_be_disabled(&gateway, &api, &provider);
    secrets_are_shown_once_and_stored_sealed(&mut gateway, &api, &provider, store);
    an_unusable_database_is_left_alone(&mut gateway, &api, store);
}

fn sql(gateway: &Gateway, store: &str, statement: &'static str) -> Vec<String> {
    let url = if store.is_empty() {
        format!("sqlite://{}", gateway.path("portcullis.db").display())
    } else {
        store.into()
    };
    crate::support::store::sql(&url, statement)
}

fn changes_take_effect_and_outlive_a_kill(gateway: &mut Gateway, api: &Api, provider: &Provider) {
    let (owner, binding) =
        api.bind(json!({"name": "shop"}), json!({"hostname": "App.test", "except": ["/open"]}));
    let policy = api.create(
        &format!("{binding}/policies"),
        json!({"path_pattern": "/admin", "require_app_mapping": ["owner"]}),
    );
    let role = api.create(&format!("{owner}/roles"), json!({"binding_id": "app.test", "role_name": "owner"}));
    api.create(&format!("{owner}/roles/{role}/groups"), json!({"group_id": "a/b c"}));
    for group in ["a/b c", "eng"] {
        api.create(&format!("{binding}/access/groups"), json!({"group_id": group}));
    }
    gateway.restart();
    let statuses = |path| {
        ["a/b c", "eng", "sales"]
            .map(|group| gateway.get(path).bearer(&provider.token(json!({"groups": [group]}))).send().status)
    };
    assert_eq!([statuses("/admin"), statuses("/")], [[200, 403, 403], [200, 200, 403]]);

    let policy = format!("{owner}/policies/{policy}");
    api.expect(200, "PATCH", &policy, json!({"require_app_mapping": null, "require_any_group": ["eng"]}));
    assert_eq!(statuses("/admin"), [403, 200, 403]);
    for path in [&binding, &policy] {
        assert_eq!(api.expect(200, "PATCH", path, api.get(path)), api.get(path));
    }
    let total = |query: &str| api.get(&format!("{owner}/{query}"))["total"].as_u64().unwrap();
    assert_eq!(
        [
            "policies?domain=app.test",
            "policies?domain=x.test",
            "policies?q=ADMIN",
            "roles?q=none",
            "bindings?offset=1"
        ]
        .map(total),
        [1, 0, 1, 0, 1]
    );

    api.delete(&format!("{binding}/access/groups/a%2Fb%20c"));
    api.expect(409, "DELETE", &format!("{binding}/access/groups/eng"), json!({}));
    api.expect(409, "PATCH", &binding, json!({"access_groups": null}));
    api.delete(&format!("{binding}/access/groups/eng?force=true"));
    assert_eq!(statuses("/"), [200; 3]);
    api.delete(&owner);
    assert_eq!(gateway.get("/open").outcome(), "403 unknown_host");
    let latest = &api.get("/audit?limit=1")["items"][0];
    assert_eq!([&latest["actor"], &latest["action"], &latest["path"]], ["admin", "providers delete", &owner]);
}

fn refused_writes_change_nothing(api: &Api) {
    let (owner, binding) =
        api.bind(json!({"name": "strict"}), json!({"hostname": "strict.test", "except": ["/open/**"]}));
    let (bindings, policies, providers) =
        (format!("{owner}/bindings"), format!("{binding}/policies"), "/proxy-providers".to_owned());
    let before = (api.get("/export"), api.get("/audit")["total"].clone());
    let huge = json!({"hostname": "a.test", "name": "x".repeat(1 << 20)}).to_string();
    for (status, path, body, named) in [
        (400, &policies, r#"{"path_pattern": "/a["}"#, "path_pattern"),
        (400, &policies, r#"{"path_pattern": "/open/a", "action": "deny"}"#, "wholly inside"),
        (
            400,
            &policies,
            r#"{"path_pattern": "/a", "require_any_groups": ["a"]}"#,
            "did you mean `require_any_group`",
        ),
        (400, &policies, r#"{"path_pattern": "/a", "require_any_group": null}"#, "require_any_group"),
        (
            400,
            &policies,
            r#"{"path_pattern": "/a", "action": "deny", "action": "allow"}"#,
            "`action` is repeated",
        ),
        (400, &policies, "[]", "JSON object"),
        (400, &bindings, r#"{"hostname": "a.test", "access_groups": []}"#, "access_groups"),
        (400, &bindings, r#"{"hostname": "a.test", "routes_file": "portcullis.yaml"}"#, "routes_file"),
        (400, &bindings, r#"{"hostname": "a.test", "issuers": ["corps"]}"#, "issuers: unknown issuer"),
        (400, &bindings, r#"{"hostname": "a\u0000.test"}"#, "hostname"),
        (409, &bindings, r#"{"hostname": "FILE.test."}"#, "hostname"),
        (409, &bindings, r#"{"hostname": "strict.test"}"#, "hostname"),
        (409, &bindings, r#"{"hostname": "a.test", "name": "file.test"}"#, "name"),
        (413, &bindings, &huge, "1 MiB"),
        (409, &providers, r#"{"name": "strict"}"#, "name"),
        (
            400,
            &providers,
            r#"{"name": "p", "issuer": "corp", "client_id": "a", "client_secret": {"env": "PATH"}}"#,
            "client_secret",
        ),
        (
            400,
            &providers,
            r#"{"name": "p", "issuer": "corp", "client_id": "a", "cookie_secrets": [{"file": "portcullis.yaml"}]}"#,
            "plain string",
        ),
        (502, &providers, r#"{"name": "p", "issuer": "corp"}"#, "registration_endpoint"),
        (400, &"/revocations".into(), r#"{"user_id": "a", "issuer": "corps"}"#, "did you mean `corp`"),
        (400, &"/revocations".into(), r#"{"group_id": "a"}"#, "binding_id"),
    ] {
        let reply = api.call("POST", path, body).send();
        assert_eq!(
            (reply.status, reply.header("content-type")),
            (status, "application/problem+json"),
            "{body:.200}"
        );
        assert_has(reply.json()["detail"].as_str().unwrap(), named);
    }
    api.expect(409, "DELETE", &format!("{bindings}/file.test"), json!({}));
    assert_eq!((api.get("/export"), api.get("/audit")["total"].clone()), before);
}

fn users_are_recorded_and_can_be_disabled(gateway: &Gateway, api: &Api, provider: &Provider) {
    let outcome =
        |claims: Value| gateway.get("/").host("file.test").bearer(&provider.token(claims)).outcome();
    let odd = json!({"sub": "100%\u{0}'bo", "email": "bo@example.com"});
    assert_eq!(outcome(odd.clone()), "200");
    eventually("the user is listed", || api.get("/users?q=0%25")["total"] == 1);
    let user = format!("/users/{}", api.get("/users?q=BO@")["items"][0]["id"].as_str().unwrap());
    api.expect(200, "PATCH", &user, json!({"disabled": true}));
    assert_eq!([outcome(odd.clone()), outcome(json!({}))], ["403 user_disabled", "200"]);
    assert_eq!(api.get(&user)["disabled"], true);
    api.expect(200, "PATCH", &user, json!({"disabled": false}));
    assert_eq!(outcome(odd.clone()), "200");
    api.create("/service-accounts", json!({"name": "robot", "email": "Bo@Example.com"}));
    assert_eq!(outcome(odd), "403 user_disabled");
}

fn secrets_are_shown_once_and_stored_sealed(
    gateway: &mut Gateway,
    api: &Api,
    provider: &Provider,
    store: &str,
) {
    let login = json!({"name": "sso", "issuer": "corp", "client_id": "web", "client_secret": "hunter2"});
    let (owner, _) = api.bind(login, json!({"hostname": "app.test"}));
    let token = api.token_with("deploy", &["proxy_providers.manage"]);
    let mut visitor = Visitor::of(gateway);
    visitor.log_in("/");
    let rotate = || api.expect(200, "POST", &format!("{owner}/rotate-cookie-secret"), json!({}));
    rotate();
    gateway.restart();
    assert_eq!(visitor.fetch("/").send().saw("x-auth-user"), "alice");
    rotate();
    assert_eq!(visitor.fetch("/").outcome(), "401 no_credentials");

    let rows =
        sql(gateway, store, "SELECT body FROM objects UNION ALL SELECT body || search FROM audit").concat();
    let reads = [&owner[..], "/proxy-providers", "/export", "/audit", "/service-accounts/deploy/tokens"]
        .map(|path| api.get(path).to_string());
    for text in [rows, reads.concat(), gateway.server().log()] {
        assert!(!text.contains("hunter2") && !text.contains(token.split_once('.').unwrap().1));
    }
    assert_has(&api.get("/proxy/v1/config").to_string(), "hunter2");

    gateway.reconfigure(&api.config(store, &provider.section("").replace("corp", "renamed")));
    gateway.server().wait_for_log("the new file would break the stored `sso`: issuer: unknown issuer `corp`");
    assert_eq!(visitor.go("/").status, 302);
}

fn an_unusable_database_is_left_alone(gateway: &mut Gateway, api: &Api, store: &str) {
    drop(gateway.take_server());
    let refusal = |config: String| {
        let contents = || {
            sql(gateway, store, "SELECT body FROM objects UNION ALL SELECT key_check FROM meta ORDER BY 1")
        };
        let before = contents();
        gateway.configure(&config);
        let (code, output) = gateway.command(&["serve"]);
        assert_eq!((code, contents()), (1, before));
        output
    };
    let named = if store.is_empty() { "sqlite://portcullis.db" } else { store };
    assert_has(
        &refusal(api.config(named, "").replace(SECRET, &SECRET.replace("AAEC", "BBEC"))),
        "another encryption key",
    );
    sql(gateway, store, "UPDATE _sqlx_migrations SET version = 9999 WHERE version = 1");
    assert_has(&refusal(api.config(store, "")), "from a newer release");
    if store.is_empty() {
        std::fs::remove_file(gateway.path("portcullis.db.key")).unwrap();
        assert_has(&refusal(api.config(store, "")), "encryption key is missing");
        assert!(!gateway.path("portcullis.db.key").exists());
    }
}

/// Both files hold one of each kind of object, under `SECRET`. Never write them again; add newer ones.
#[test]
fn the_first_releases_database_and_cache_file_still_open() {
    let (provider, api) = (Provider::start(), Api::new());
    let follower = following(
        free_port(),
        "a-token-for-no-leader",
        &format!("encryption_key: '{SECRET}'"),
        &provider.section(""),
    );
    for (config, fixture, name) in [
        (api.config("sqlite://old.db", &provider.section("")), "store-v1.db", "old.db"),
        (follower, "cache-v1", "cache"),
    ] {
        let gateway = Gateway::prepare(&config);
        gateway.write(name, std::fs::read(format!("{ROOT}/tests/fixtures/{fixture}")).unwrap());
        let gateway = gateway.serve().behind_envoy(|envoy| envoy);
        let outcome = |path, changes| {
            let claims = crate::support::merged(json!({"groups": ["eng", "founders"], "iat": 1000}), changes);
            gateway.get(path).bearer(&provider.token(claims)).outcome()
        };
        assert_eq!(
            [outcome("/admin", json!({})), outcome("/admin", json!({"groups": ["eng"]}))],
            ["200", "403 condition_failed"]
        );
        assert_eq!(
            [
                json!({"groups": []}),
                json!({"sub": "leaver"}),
                json!({"groups": ["temps"]}),
                json!({"sub": "banned"}),
                json!({"email": "robot@example.com"})
            ]
            .map(|changes| outcome("/", changes)),
            [
                "403 not_in_access_groups",
                "401 revoked",
                "401 revoked",
                "403 user_disabled",
                "403 user_disabled"
            ]
        );
        assert_has(gateway.get("/").navigating().send().header("location"), "client_id=web");
        if name == "old.db" {
            let robot = api.with_token(include_str!("../../fixtures/store-v1.token").trim());
            assert_eq!([&robot.get("/users?q=banned")["total"], &robot.get("/audit")["total"]], [1, 7]);
            robot.create("/proxy-providers", json!({"name": "new"}));
        }
    }
}

#[test]
fn a_damaged_cache_file_is_refused_and_left_alone() {
    let good = std::fs::read_to_string(format!("{ROOT}/tests/fixtures/cache-v1")).unwrap();
    let gateway = Gateway::prepare(&following(
        free_port(),
        "a-token-for-no-leader",
        &format!("encryption_key: '{SECRET}'"),
        "",
    ));
    for (text, cause) in [
        (&good[..good.len() - 9], "damaged"),
        ("", "damaged"),
        (&good.replace("cache 1", "cache 2"), "newer release"),
    ] {
        gateway.write("cache", text);
        let (code, output) = gateway.command(&["serve"]);
        assert_eq!((code, std::fs::read_to_string(gateway.path("cache")).unwrap().as_str()), (1, text));
        assert_has(&output, cause);
    }
}
