//! Moving the store and the cache file to a new encryption key.

use serde_json::{Value, json};

use super::{Node, ONE_BINDING};
use crate::support::admin::{Api, following};
use crate::support::process::{Process, portcullis};
use crate::support::store::on_both_stores;
use crate::support::{Gateway, SECRET, Store, assert_has, eventually};

on_both_stores! {
    the_old_key_can_go_even_after_kills_on_the_way,
}

const NEW: &str = "BBECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";

fn listing(keys: &[&str]) -> String {
    format!("encryption_key: {}", json!(keys))
}

fn the_old_key_can_go_even_after_kills_on_the_way(store: Store) {
    let mut node = Node::start(store, ONE_BINDING);
    let sessions: Value = (0..1000).map(|number| json!({"session_id": number.to_string()})).collect();
    node.api.expect(201, "POST", "/proxy/v1/reports", json!({"revocations": sessions}));
    node.api.create("/revocations", json!({"user_id": "alice"}));
    let before = node.contents();
    drop(node.gateway.take_server());

    node.configure(&listing(&[NEW, SECRET]));
    for progress in ["SELECT key_check FROM meta", "SELECT body FROM objects ORDER BY id LIMIT 1"] {
        let earlier = node.store.sql(progress);
        let mut command = portcullis();
        command.args(["serve", "-c"]).arg(node.gateway.path("portcullis.yaml"));
        let server = Process::start(&mut command, node.gateway.path("killed.log"));
        eventually("the work has begun", || {
            node.store.sql(progress) != earlier || server.log().contains("re-encrypted")
        });
    }
    node.gateway.restart();
    node.gateway.server().wait_for_log("re-encrypted");
    node.configure(&listing(&[NEW]));
    node.gateway.restart();
    assert_eq!(node.contents(), before);

    drop(node.gateway.take_server());
    node.configure(&listing(&[SECRET]));
    assert_has(&node.gateway.command(&["serve"]).1, "another encryption key");
}

#[test]
fn a_node_that_lists_the_old_key_first_does_not_undo_the_work() {
    let mut node = Node::start(Store::postgresql(), "");
    node.api.create("/proxy-providers", json!({"name": "first"}));
    let api = Api::new();
    let config =
        api.config(&node.store.url(), "").replace(&format!("'{SECRET}'"), &json!([SECRET, NEW]).to_string());
    let mut behind = Gateway::prepare(&config).serve();
    node.configure(&listing(&[NEW, SECRET]));
    node.gateway.restart();
    node.gateway.server().wait_for_log("re-encrypted");
    api.create("/proxy-providers", json!({"name": "second"}));
    behind.restart();
    behind.server().wait_for_log("stays under the newer one");
    api.create("/proxy-providers", json!({"name": "third"}));
    node.configure(&listing(&[NEW]));
    node.gateway.restart();
    assert_eq!(node.api.total("/proxy-providers"), 3);
}

#[test]
fn a_follower_moves_its_cache_file_while_the_store_is_down() {
    let node = Node::start(Store::sqlite(), ONE_BINDING);
    node.api.create("/revocations", json!({"user_id": "alice"}));
    let (api, file, token) = (node.api.clone(), node.file.clone(), node.corp.token(json!({})));
    let config = |keys: &[&str]| following(api.port, &api.token, &listing(keys), &file);
    let mut follower = Gateway::start(&config(&[SECRET]));
    eventually("the file is written", || follower.path("cache").exists());
    drop(node.gateway);
    follower.configure(&config(&[NEW, SECRET]));
    follower.restart();
    follower.server().wait_for_log("re-encrypted");
    follower.configure(&config(&[NEW]));
    follower.restart();
    eventually("it serves from the file", || follower.get("/").bearer(&token).outcome() == "401 revoked");
}
