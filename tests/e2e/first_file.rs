//! `init` and `validate --online`.

use serde_json::json;

use crate::support::mock::BACKEND;
use crate::support::process::{free_port, portcullis, run};
use crate::support::{Gateway, Provider, Visitor, assert_has};

#[test]
fn what_init_writes_logs_a_user_in_and_is_never_overwritten() {
    let (provider, gateway) = (Provider::start(), Gateway::prepare(""));
    std::fs::remove_file(gateway.path("portcullis.yaml")).unwrap();
    let init = |hostname| {
        let flags = ["--issuer", &provider.url, "--client-id", "web", "--upstream", &BACKEND.url()];
        gateway.command(&[&["init", "--hostname", hostname][..], &flags].concat())
    };
    assert_has(&init("https://app.test/").1, "--hostname");
    assert!(!gateway.path("cookie.secret").exists());
    assert_has(&init("app.test").1, "https://app.test/__proxy/callback");
    let files = || {
        ["portcullis.yaml", "cookie.secret"].map(|name| std::fs::read_to_string(gateway.path(name)).unwrap())
    };
    let written = files();
    assert_has(&init("other.test").1, "never overwrites");
    assert_eq!(files(), written);

    let (code, output) = run(portcullis().args(["validate", "--online"]).current_dir(&gateway.folder));
    assert_eq!(code, 0, "{output}");
    gateway.configure(&written[0]);
    let gateway = gateway.serve().behind_generated_envoy();
    let mut visitor = Visitor::of(&gateway);
    visitor.log_in("/");
    assert_eq!(visitor.go("/").saw("x-auth-user"), "alice");
}

#[test]
fn init_asks_again_after_a_bad_answer() {
    let folder = tempfile::tempdir().unwrap();
    let init = |answers: &str| {
        std::fs::write(folder.path().join("answers"), answers).unwrap();
        let answers = std::fs::File::open(folder.path().join("answers")).unwrap();
        run(portcullis().arg("init").stdin(answers).current_dir(&folder))
    };
    assert_has(&init("https://idp.test\n").1, "give --client-id");
    assert_has(
        &init("idp\nhttps://idp.test\n#a: '${env:X}\napp.test\nhttp://127.0.0.1:1\n").1,
        "That will not do",
    );
    assert_eq!(run(portcullis().arg("validate").current_dir(&folder)).0, 0);
}

#[test]
fn validate_online_names_the_fix() {
    let provider = Provider::start();
    let config = provider.login_sections("") + "bindings: [{hostname: app.test, provider: sso}]";
    let gateway = Gateway::prepare(&config);
    let fault = || {
        assert_eq!(gateway.command(&["validate"]).0, 0);
        let (code, output) = gateway.command(&["validate", "--online"]);
        assert_eq!(code, 1, "{output}");
        output
    };
    provider.state().discovery_changes = json!({"issuer": "https://outside.test"});
    assert_has(&fault(), "https://outside.test");
    provider.state().discovery_changes = json!({"token_endpoint": null});
    assert_has(&fault(), "discovery_overrides");
    provider.state().discovery_changes = json!({"jwks_uri": format!("{}/moved", provider.url)});
    assert_has(&fault(), "the address of the provider's keys");
    gateway.configure(&config.replace(&provider.url, &format!("http://127.0.0.1:{}", free_port())));
    assert_has(&fault(), "check that the provider is up");
}
