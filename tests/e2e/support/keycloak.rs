//! A real Keycloak, with a realm of its own for each scenario.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::client::Reply;
use super::process::{Process, ROOT, free_port};
use super::{Call, Visitor, merged, within};

const FORM: &str = "application/x-www-form-urlencoded";

pub struct Keycloak {
    port: u16,
    process: Process,
    _folder: TempDir,
}

pub struct Realm {
    port: u16,
    name: &'static str,
    pub issuer: String,
}

impl Keycloak {
    pub fn start() -> Self {
        let script = format!("{ROOT}/.tools/keycloak/bin/kc.sh");
        assert!(std::fs::exists(&script).unwrap(), "Keycloak is not installed; run `make test-peers`");
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = Command::new(script);
        command.args(["start-dev", "--http-host=127.0.0.1", "--cache=local", "--db=dev-mem"]);
        command.arg(format!("--http-port={port}")).env("JAVA_HOME", format!("{ROOT}/.tools/conda/lib/jvm"));
        command.env("KC_BOOTSTRAP_ADMIN_USERNAME", "admin").env("KC_BOOTSTRAP_ADMIN_PASSWORD", "admin");
        let mut process = Process::start(&mut command, folder.path().join("log"));
        within(Duration::from_secs(300), "Keycloak is ready", || {
            assert!(process.child.try_wait().unwrap().is_none(), "Keycloak ended:\n{}", process.log());
            admin_login(port).try_send().is_ok_and(|reply| reply.status == 200)
        });
        Self { port, process, _folder: folder }
    }

    /// A realm at its default settings but for `changes`. It has the user `alice`, and the client `web`, which
    /// returns to `origin`.
    pub fn realm(&self, name: &'static str, origin: &str, changes: Value) -> Realm {
        let alice = json!({
            "username": "alice", "enabled": true, "firstName": "Alice", "lastName": "Example",
            "email": "alice@example.com", "emailVerified": true,
            "credentials": [{"type": "password", "value": "wonderland"}],
        });
        let audience = json!({
            "name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper",
            "config": {"included.client.audience": "web", "access.token.claim": "true"},
        });
        let web = json!({
            "clientId": "web", "secret": "s3cret", "serviceAccountsEnabled": true, "directAccessGrantsEnabled": true,
            "redirectUris": [format!("{origin}/__proxy/callback")], "protocolMappers": [audience],
            "attributes": {
                "post.logout.redirect.uris": format!("{origin}/__proxy/signed-out"),
                "backchannel.logout.url": format!("{origin}/__proxy/backchannel-logout"),
            },
        });
        let settings = json!({"realm": name, "enabled": true, "users": [alice], "clients": [web]});
        admin(self.port, "POST", "", merged(settings, changes));
        Realm { port: self.port, name, issuer: format!("http://127.0.0.1:{}/realms/{name}", self.port) }
    }
}

impl Drop for Keycloak {
    /// The script passes SIGTERM on to Java, which would outlive a SIGKILL.
    fn drop(&mut self) {
        self.process.signal("TERM");
        self.process.child.wait().ok();
    }
}

impl Realm {
    #[track_caller]
    pub fn admin(&self, method: &str, path: &str, body: Value) -> Value {
        admin(self.port, method, &format!("/{}{path}", self.name), body)
    }

    /// The token endpoint's answer to the client `web`.
    pub fn tokens(&self, grant: &str) -> Value {
        let form = format!("client_id=web&client_secret=s3cret&{grant}");
        let path = format!("/realms/{}/protocol/openid-connect/token", self.name);
        let reply = call(self.port, &path).posting(FORM, &form).send();
        assert_eq!(reply.status, 200, "{}", reply.body);
        reply.json()
    }

    /// Logs `alice` in from `target`, and returns her cookies at Keycloak.
    #[track_caller]
    pub fn log_in(&self, visitor: &mut Visitor, target: &str) -> Visitor {
        let mut here = Visitor { port: self.port, host: format!("127.0.0.1:{}", self.port), jar: [].into() };
        let page = here.follow(&visitor.go(target));
        let action = page.body.split("action=\"").nth(1).unwrap_or_else(|| panic!("no form in {page:?}"));
        let action = action.split('"').next().unwrap().replace("&amp;", "&");
        let form =
            here.fetch(&Visitor::target_of(&action)).posting(FORM, "username=alice&password=wonderland");
        let back = visitor.follow(&here.take(form.send()));
        assert_eq!(back.status, 302, "{}", back.body);
        here
    }
}

fn call(port: u16, path: &str) -> Call {
    Call::to(port, path).host(&format!("127.0.0.1:{port}"))
}

fn admin_login(port: u16) -> Call {
    call(port, "/realms/master/protocol/openid-connect/token")
        .posting(FORM, "client_id=admin-cli&grant_type=password&username=admin&password=admin")
}

#[track_caller]
fn admin(port: u16, method: &str, path: &str, body: Value) -> Value {
    let request = call(port, &format!("/admin/realms{path}"))
        .bearer(admin_login(port).send().json()["access_token"].as_str().unwrap());
    let reply: Reply = request.posting("application/json", &body.to_string()).method(method).send();
    assert!(reply.status < 300, "{method} {path}: {} {}", reply.status, reply.body);
    reply.json()
}
